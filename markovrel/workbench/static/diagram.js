// The drawing, whose states, edges and parts lead to their lines, and whose states can be moved.

import { byId } from "./dom.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const DRAG_PIXELS = 4, MOST_ZOOM = 1.8, REDRAW_MS = 1000;
const snapped = (value) => Math.round(value * 4) / 4;

// `onPin(name, x, y)` resolves to whether the text changed.
export function drawDiagram(body, { svg: source, lines, states, step }, { onLine, onPin }) {
  const svg = document.importNode(new DOMParser().parseFromString(source, "image/svg+xml").documentElement, true);
  const focused = body.contains(document.activeElement) && document.activeElement.ariaLabel;
  svg.style.maxWidth = `${svg.viewBox.baseVal.width * MOST_ZOOM}px`;
  for (const side of ["width", "height"]) svg.style.setProperty(`--${side}`, `${svg.viewBox.baseVal[side]}px`);
  body.replaceChildren(svg);
  for (const shape of svg.querySelectorAll("[id]")) {
    const line = lines[shape.id], state = states[shape.id];
    if (!line && !state) continue;
    shape.setAttribute("tabindex", 0);
    shape.setAttribute("role", "button");
    shape.ariaLabel = state ? `State ${state.name}` : `${shape.textContent.trim().replace(/\s+/g, " ")}, line ${line}`;
    shape.onclick = () => line && onLine(line);
    shape.onkeydown = (event) => {
      const arrow = state?.can_pin && ARROWS[event.key];
      if (arrow) onPin(state.name, ...[state.x, state.y].map((at, k) => snapped(at + (arrow[k] * Math.sign(step[k])) / 2)));
      else if (event.key === "Enter" || event.key === " ") shape.onclick();
      else return;
      event.preventDefault();
    };
    if (state?.can_pin) makeMovable(shape, state, step, onPin);
    for (const path of shape.querySelectorAll('path[fill="none"]')) {
      const reach = path.cloneNode(); // a thin line is hard to hit
      reach.classList.add("reach");
      path.before(reach);
    }
    if (shape.ariaLabel === focused) shape.focus();
  }
  byId("diagram").querySelector(".hint").textContent =
    "Click to find the line." + (Object.values(states).some((state) => state.can_pin) ? " Drag a state to pin it." : "");
}

function makeMovable(shape, state, step, onPin) {
  const click = shape.onclick;
  shape.classList.add("movable");
  shape.onpointerdown = (down) => {
    if (down.button !== 0) return;
    const scale = shape.ownerSVGElement.getScreenCTM().a, own = shape.parentNode.getScreenCTM().a;
    let moved = null;
    shape.onclick = click;
    shape.setPointerCapture(down.pointerId);
    shape.onpointermove = ({ clientX, clientY }) => {
      const by = [clientX - down.clientX, clientY - down.clientY];
      if (!moved && Math.hypot(...by) < DRAG_PIXELS) return;
      moved = by;
      shape.onclick = () => (shape.onclick = click); // the click that ends a drag is none
      shape.style.translate = `${by[0] / own}px ${by[1] / own}px`;
    };
    shape.onlostpointercapture = async () => {
      shape.onpointermove = null;
      if (!moved) return;
      const place = [state.x, state.y].map((at, k) => snapped(at + moved[k] / scale / step[k]));
      const isPinned = await onPin(state.name, ...place);
      setTimeout(() => (shape.style.translate = ""), isPinned ? REDRAW_MS : 0);
    };
  };
}
