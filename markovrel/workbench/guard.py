"""Lets in only the page that this server gave out, since any site that the user visits can aim at a local port."""

from hmac import compare_digest

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

_HEADERS = {
    # Should a model's text ever get into the page as markup, it can neither run nor call out.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data:; "
    "style-src 'self' 'unsafe-inline'; font-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Guard:
    """Refuses a request with a foreign Host or Origin, or without the token in its query or at the head of its path.

    The token is in no cookie, because browsers send those to every port of the machine.
    """

    def __init__(self, app: ASGIApp, token: str, port: int) -> None:
        self._app = app
        self._token = token.encode()
        self._hosts = {name + ("" if port == 80 else f":{port}") for name in ("127.0.0.1", "localhost")}

    def _refusal(self, request: HTTPConnection) -> str | None:
        hosts = request.headers.getlist("host")
        if len(hosts) != 1 or hosts[0] not in self._hosts:
            return "The workbench answers only at 127.0.0.1."
        if any(origin != f"http://{hosts[0]}" for origin in request.headers.getlist("origin")):
            return "The workbench answers only its own page."
        offered = (request.query_params.get("token", ""), request.scope["path"][1:].partition("/")[0])
        if not any(compare_digest(token.encode(errors="replace"), self._token) for token in offered):
            return "Open the whole address that `markovrel edit` printed, with its token."
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app = self._app
        if refusal := self._refusal(HTTPConnection(scope)):
            app = WebSocketClose() if scope["type"] == "websocket" else PlainTextResponse(refusal, 403)
        await app(scope, receive, send_with_headers)
