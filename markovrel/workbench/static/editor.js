// The text: CodeMirror, with the language's colours, its names, and messages at their place.

import * as CM from "../codemirror/index.js";
import { byId, element } from "./dom.js";

const KEYWORDS = `title unit param const let input state initial down up label reward var every phase component alone part
  instantly after for if when in from at else and or not true false`.split(/\s+/);
const FOREIGN = "ctmc module endmodule rewards endrewards formula init global toplevel pand por wsp csp hsp fdep seq".split(" ");
const TOKEN = new RegExp(
  String.raw`(?<comment>#.*|//.*)|(?<string>"(?:[^"\\]|\\.)*"?)|(?<arrow>->|→)` +
    String.raw`|(?<number>(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)|[\p{L}_][\p{L}\p{N}_]*`,
  "gu",
);

const tokens = new CM.MatchDecorator({
  regexp: TOKEN,
  decoration(match) {
    const isKeyword = KEYWORDS.includes(match[0]) || FOREIGN.includes(match[0]);
    const kind = isKeyword ? "keyword" : Object.keys(match.groups).find((name) => match.groups[name]);
    return kind ? CM.Decoration.mark({ class: `token-${kind}` }) : null;
  },
});
const highlighting = CM.ViewPlugin.define(
  (view) => ({
    marks: tokens.createDeco(view),
    update(update) {
      if (update.docChanged || update.viewportChanged) this.marks = tokens.createDeco(update.view);
    },
  }),
  { decorations: (plugin) => plugin.marks },
);

class Remark extends CM.WidgetType {
  constructor(severity, message) {
    super();
    Object.assign(this, { severity, message });
  }
  eq(other) {
    return other.message === this.message;
  }
  toDOM() {
    return element("span", { className: `remark ${this.severity}` }, this.message);
  }
}

const setFlaws = CM.StateEffect.define();
const flaws = CM.StateField.define({
  create: () => CM.Decoration.none,
  update: (marks, change) => change.effects.find((effect) => effect.is(setFlaws))?.value ?? marks.map(change.changes),
  provide: (field) => CM.EditorView.decorations.from(field),
});

export class Editor {
  names = [];

  constructor(onChange) {
    this.language = { autocomplete: (context) => this.complete(context) };
    this.extensions = [
      CM.basicSetup,
      CM.EditorView.lineWrapping,
      CM.EditorView.contentAttributes.of({ "aria-label": "Model text" }),
      CM.EditorState.languageData.of(() => [this.language]),
      CM.EditorView.updateListener.of((update) => update.docChanged && onChange()),
      highlighting,
      flaws,
    ];
    this.view = new CM.EditorView({ parent: byId("editor") });
  }

  get text() {
    return this.view.state.doc.toString();
  }

  load(doc, name) {
    this.language.commentTokens = { line: /\.(prism|[spn]m|dft)$/i.test(name) ? "//" : "#" };
    this.names = [];
    this.view.setState(CM.EditorState.create({ doc, extensions: this.extensions }));
  }

  // Python counts characters, and JavaScript counts UTF-16 units.
  offset(characters) {
    return Array.from(this.text).slice(0, characters).join("").length;
  }

  complete(context) {
    const word = context.matchBefore(/[A-Za-z_\u00c0-\u1fff][\w\u00c0-\u1fff]*/);
    const token = [...context.matchBefore(/.*/).text.matchAll(TOKEN)].at(-1)?.groups;
    if ((!word && !context.explicit) || token?.comment || token?.string?.match(/^"[^"]*$/)) return null;
    // After a whole name, Enter must start a line and not pick a longer name.
    const known = [...this.names.map(({ name }) => name), ...KEYWORDS];
    const isRepeated = word && this.text.split(/[^\p{L}\p{N}_]+/u).filter((other) => other === word.text).length > 1;
    if (!context.explicit && isRepeated && known.includes(word.text)) return null;
    const names = this.names.map(({ name, kind }) => ({ label: name, detail: kind, boost: 1 }));
    const options = [...names, ...KEYWORDS.map((label) => ({ label }))].filter(
      ({ label }) => !word || (label !== word.text && label.startsWith(word.text)),
    );
    return { from: word?.from ?? context.pos, options };
  }

  showOutline({ names, messages }) {
    if (names.length) this.names = names;
    const marks = [], doc = this.view.state.doc;
    const rows = messages.map(({ severity, message, hint, start, end }) => {
      const words = hint ? `${message}; ${hint}` : message;
      if (start == null) return element("button", { className: severity }, words);
      const from = this.offset(start), to = this.offset(end), line = doc.lineAt(from);
      if (to > from) marks.push(CM.Decoration.mark({ class: `flaw-${severity}`, attributes: { title: words } }).range(from, to));
      marks.push(CM.Decoration.widget({ widget: new Remark(severity, message), side: 1 }).range(line.to));
      return element("button", { className: severity, onclick: () => this.select(from, to) }, `Line ${line.number}: ${words}`);
    });
    byId("messages").replaceChildren(...rows);
    this.view.dispatch({ effects: setFlaws.of(CM.Decoration.set(marks, true)) });
  }

  select(anchor, head = anchor) {
    this.view.dispatch({ selection: { anchor, head }, effects: CM.EditorView.scrollIntoView(anchor, { y: "center" }) });
    this.view.focus();
  }

  findLine(number) {
    const doc = this.view.state.doc;
    this.select(doc.line(Math.min(number, doc.lines)).from);
  }

  // One step of undo, apart from whatever is typed before and after.
  apply([start, end, insert]) {
    const from = this.offset(start);
    this.view.dispatch({
      changes: { from, to: this.offset(end), insert },
      selection: { anchor: from + insert.trimEnd().length },
      annotations: CM.isolateHistory.of("full"),
      scrollIntoView: true,
    });
  }

  undo(isRedo) {
    (isRedo ? CM.redo : CM.undo)(this.view);
  }
}
