// A slider and a field for each parameter. Tried values stay out of the text until they are written.

import { byId, element } from "./dom.js";

const DECADES = 3, STEPS = 300;

// Short enough for its field, except where the digits are all that parts a chance from 1.
function written(value) {
  const short = Number(value.toPrecision(Math.abs(1 - value) < 1e-3 ? 15 : 6)), size = Math.abs(short);
  return size && (size < 1e-3 || size >= 1e6) ? short.toExponential().replace("+", "") : String(short);
}

// From a slider's position, between 0 and 1, to a value, and back.
function scaleOf({ value, is_rate, unit }) {
  if (value > 0 && (is_rate || unit || value < 0.01)) {
    return {
      at: (position) => value * 10 ** (DECADES * (2 * position - 1)),
      of: (tried) => (Math.log10(tried / value) / DECADES + 1) / 2,
    };
  }
  if (is_rate) return { at: (position) => position && 10 ** (9 * position - 9), of: (tried) => tried && Math.log10(tried) / 9 + 1 };
  const low = Math.min(0, 2 * value), high = value >= 0 && value <= 1 ? 1 : Math.max(0, 2 * value);
  return { at: (position) => low + position * (high - low), of: (tried) => (tried - low) / (high - low) };
}

export class Parameters {
  tried = new Map();
  rows = new Map();

  constructor({ onChange, onWrite }) {
    Object.assign(this, { onChange, onWrite });
  }

  clear() {
    this.tried.clear();
    this.rows.clear();
    this.show([]);
  }

  // Rows are kept while their parameters last, or a slider would be taken from under the pointer.
  show(parameters) {
    const rows = new Map(parameters.map(({ name }) => [name, this.rows.get(name) ?? this.row(name)]));
    const gone = [...this.tried.keys()].filter((name) => !rows.has(name));
    if ([...rows.keys()].join("\n") !== [...this.rows.keys()].join("\n") || !rows.size) {
      byId("sliders").replaceChildren(...[...rows.values()].map((row) => row.element));
    }
    this.rows = rows;
    for (const parameter of parameters) rows.get(parameter.name).update(parameter);
    byId("parameters").hidden = !rows.size;
    for (const name of gone) this.tried.delete(name);
    if (gone.length) this.onChange();
  }

  row(name) {
    let own, scale;
    const label = element("span", {}, name), unit = element("span", { className: "unit" });
    const slider = element("input", { type: "range", min: 0, max: STEPS, ariaLabel: `Slider of ${name}` });
    const field = element("input", { ariaLabel: `Value of ${name}`, spellcheck: false });
    const write = element("button", { ariaLabel: `Write ${name} into the text`, title: "Write it into the text" }, "Write");
    const reset = element("button", { ariaLabel: `Reset ${name}`, title: "Back to the text's value", className: "quiet" }, "↺");
    const row = element("div", { className: "parameter" }, label, slider, field, unit, element("div", {}, write, reset));

    const paint = (source) => {
      const value = this.tried.get(name) ?? own.value;
      if (source !== field) Object.assign(field, { value: written(value), ariaInvalid: false });
      if (source !== slider) slider.value = STEPS * scale.of(value);
      slider.ariaValueText = written(value);
      row.classList.toggle("tried", this.tried.has(name));
    };
    const attempt = (value, source) => {
      if (value === undefined) this.tried.delete(name);
      else this.tried.set(name, value);
      paint(source);
      this.onChange();
    };
    slider.oninput = () => attempt(Number(scale.at(slider.value / STEPS).toPrecision(3)), slider);
    field.oninput = () => {
      const isNumber = field.value.trim() !== "" && Number.isFinite(Number(field.value));
      field.ariaInvalid = !isNumber;
      if (isNumber) attempt(Number(field.value), field);
    };
    field.onblur = () => paint();
    reset.onclick = () => {
      attempt();
      slider.focus();
    };
    write.onclick = async () => {
      if (!(await this.onWrite(name, this.tried.get(name)))) return;
      own = { ...own, value: this.tried.get(name) };
      scale = scaleOf(own);
      reset.onclick();
    };

    const update = (parameter) => {
      label.title = parameter.doc ? `${name}: ${parameter.doc}` : name;
      unit.textContent = parameter.unit ?? "";
      if (own?.value === parameter.value) return;
      if (this.tried.delete(name)) this.onChange(); // a value typed into the text is the newer wish
      own = parameter;
      scale = scaleOf(own);
      paint();
    };
    return { element: row, update };
  }
}
