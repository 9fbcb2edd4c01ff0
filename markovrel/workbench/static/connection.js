// The server: calls that are answered once, and the stream of views.

import { say } from "./dom.js";

const PATIENCE_MS = 150;
const address = (name) => new URL(`../${name}`, import.meta.url);
const STOPPED = "The workbench has stopped. Copy any unsaved text, and run markovrel edit again.";

export async function post(name, body = {}) {
  const response = await fetch(address(name), { method: "POST", body: JSON.stringify(body) }).catch(() => null);
  if (!response || response.status === 403) throw new Error(STOPPED);
  if (!response.ok) throw new Error((await response.json().catch(() => null))?.message ?? response.statusText);
  return response;
}

export const call = async (name, body) => (await post(name, body)).json();

// Returns a function to call whenever `request()` has changed. Each request cancels the one before, so a
// moving slider would show nothing if the last request were not given a moment to bring its numbers.
export function stream({ request, onSent, onView, onLost }) {
  let socket, sent = { id: 0 }, isWanted = false, timer = null;

  function send() {
    if (!isWanted || timer !== null || socket.readyState !== WebSocket.OPEN) return;
    isWanted = false;
    sent = { ...request(), id: sent.id + 1 };
    socket.send(JSON.stringify(sent));
    timer = setTimeout(release, PATIENCE_MS);
    onSent();
  }

  function release() {
    clearTimeout(timer);
    timer = null;
    send();
  }

  function connect() {
    socket = new WebSocket(address("views").href.replace("http", "ws"));
    socket.onopen = send;
    socket.onmessage = ({ data }) => {
      const [id, kind, payload] = JSON.parse(data);
      if (id !== sent.id) return;
      onView(kind, payload, sent);
      if (kind === "diagram" || kind === "done") release();
    };
    socket.onclose = () => {
      isWanted = true;
      onLost();
      say(STOPPED);
      setTimeout(connect, 3000);
    };
  }

  connect();
  return () => {
    isWanted = true;
    send();
  };
}
