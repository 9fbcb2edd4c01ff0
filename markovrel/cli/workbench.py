"""The command that starts the workbench."""

import sys
from contextlib import suppress
from importlib.util import find_spec
from threading import Thread
from typing import Annotated

from typer import Argument, Option

from markovrel import InputError
from markovrel.cli.console import app


@app.command()
def edit(
    file: Annotated[str | None, Argument(help="A model, or a new .mrel file. Without it, the examples.")] = None,
    port: Annotated[int, Option("--port", metavar="N", min=0, max=65535, help="By default, any free port.")] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Edit a model in the browser, beside its diagram, formula and numbers."""
    if not all(map(find_spec, ("nicegui", "starlette", "uvicorn", "websockets"))):
        raise InputError("the workbench is not installed", hint="in markovrel's checkout: pip install '.[workbench]'")
    import webbrowser

    from markovrel.workbench.server import serve_workbench

    def announce(address: str) -> None:
        print(address, flush=True)
        print("The workbench runs until you press Ctrl+C.", file=sys.stderr)
        if not no_browser:
            Thread(target=webbrowser.open, args=[address], daemon=True).start()

    with suppress(KeyboardInterrupt):
        serve_workbench(file, port, announce)
