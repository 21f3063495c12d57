// All text goes in through textContent, so a name is never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Only on a change, so that text which the user has selected stays selected. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export const dated = (time) => new Date(time).toISOString().slice(0, 19).replace("T", " ");
