// The results. Each panel is fresh, or waiting for the newest text, or stale because that text has an error.

import { drawDiagram } from "./diagram.js";
import { byId, element } from "./dom.js";

const note = (text, kind = "") => element("p", { className: `note ${kind}` }, text);

function drawTable(body, { columns, rows, warnings, notes }) {
  const row = (tag) => (cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell ?? "")));
  const table = element("table", {}, element("thead", {}, row("th")(columns)), element("tbody", {}, ...rows.map(row("td"))));
  body.replaceChildren(...warnings.map((warning) => note(warning, "warning")), table, ...notes.map((text) => note(text)));
}

function drawCurve(body, { svg }) {
  const image = body.querySelector("img") ?? element("img", { alt: "The chosen measures over time" });
  image.src = `data:image/svg+xml,${encodeURIComponent(svg)}`;
  body.replaceChildren(image);
}

function drawFormula(body, { mathml, text }) {
  const lines = new DOMParser().parseFromString(mathml ?? "", "text/html").body.childNodes;
  body.replaceChildren(...(lines.length ? lines : [element("pre", {}, text)]));
  body.title = text;
}

const DRAW = { diagram: drawDiagram, numbers: drawTable, importance: drawTable, curve: drawCurve, formula: drawFormula };

export class Panels {
  drawn = new Map();

  constructor(actions) {
    this.actions = actions;
    this.panels = new Map(Object.keys(DRAW).map((kind) => [kind, byId(kind)]));
    for (const [kind, panel] of this.panels) {
      const enlarge = element("button", { className: "quiet", title: "Enlarge", ariaLabel: `Enlarge the ${kind}` }, "⤢");
      enlarge.onclick = () => (enlarge.ariaPressed = panel.classList.toggle("enlarged"));
      panel.querySelector("h2").after(element("span", { className: "badge", hidden: true }, "stale"));
      panel.querySelector(".head").append(enlarge);
    }
  }

  mark(panel, state) {
    for (const name of ["waiting", "stale"]) panel.classList.toggle(name, name === state);
    panel.querySelector(".badge").hidden = state !== "stale";
    panel.ariaBusy = state === "waiting";
  }

  clear() {
    this.drawn.clear();
    for (const panel of this.panels.values()) {
      panel.querySelector(".body").replaceChildren();
      this.mark(panel, "waiting");
    }
    this.panels.get("importance").hidden = true;
  }

  wait() {
    for (const panel of this.panels.values()) if (!panel.matches(".stale")) this.mark(panel, "waiting");
  }

  goStale() {
    for (const panel of this.panels.values()) this.mark(panel, "stale");
  }

  show(kind, payload) {
    const panel = this.panels.get(kind);
    const source = JSON.stringify(payload); // a slider leaves the diagram and the formula as they are
    if (this.drawn.get(kind) !== source) DRAW[kind](panel.querySelector(".body"), payload, this.actions);
    this.drawn.set(kind, source);
    panel.hidden = false;
    this.mark(panel, "fresh");
  }

  // A fault that belongs to no one panel leaves all that are still to come without a result.
  fail({ kind, message }) {
    for (const [own, panel] of this.panels) {
      if (own !== kind && (this.panels.has(kind) || !panel.matches(".waiting, .stale"))) continue;
      panel.querySelector(".body").replaceChildren(note(message));
      this.drawn.delete(own);
      this.mark(panel, "fresh");
    }
  }

  // The work is done, so what has not come does not apply to this model.
  finish() {
    for (const [kind, panel] of this.panels) {
      if (!panel.matches(".waiting, .stale")) continue;
      this.fail({ kind, message: `This model has no ${kind} to show.` });
      panel.hidden = kind === "importance";
    }
  }
}
