// Elements are made here from text, never from markup, so that a model's words stay words.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Resolves to the label of the button chosen, or "". The first button is the one that Enter presses.
export function ask(text, labels, name) {
  const dialog = byId("ask"), field = byId("ask-name");
  byId("ask-text").textContent = text;
  Object.assign(field, { hidden: name === undefined, value: name ?? "" });
  byId("ask-buttons").replaceChildren(...labels.map((value) => element("button", { value }, value)));
  return shown(dialog);
}

export function shown(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue), { once: true }));
}

export function say(text) {
  byId("status").textContent = byId("status").title = text;
}
