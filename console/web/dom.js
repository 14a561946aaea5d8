// Building elements. Text only ever becomes a text node, so no name can be taken for markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

/**
 * A function among the attributes listens for the event of that name.
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} attributes
 * @param {...(Child | Child[])} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") {
      element.addEventListener(name, value);
    } else if (value !== false && value !== null && value !== undefined) {
      element.setAttribute(name, value === true ? "" : String(value));
    }
  }
  return fill(element, ...children);
}

/**
 * Replaces an element's children.
 * @template {Element} E
 * @param {E} element
 * @param {...(Child | Child[])} children
 */
export function fill(element, ...children) {
  element.replaceChildren();
  for (const child of children.flat()) {
    if (child) element.append(child);
  }
  return element;
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

const SHEET = "M6 3h8l5 5v13H6zM14 3v5h5";
const ICONS = {
  bucket: "M4 6c0-3 16-3 16 0s-16 3-16 0l2 13c0 3 12 3 12 0l2-13",
  folder: "M3 5h6l2 3h10v11H3z",
  file: SHEET,
  text: `${SHEET}M9 13h7M9 17h7`,
  pdf: `${SHEET}M9 13h7M9 17h4`,
  image: "M3 5h18v14H3zM3 16l5-5 5 5 3-3 5 5M16 9h.01",
  video: "M3 5h18v14H3zM10 9l5 3-5 3z",
  audio: "M9 18V6l10-2v12M9 18a2.5 2.5 0 1 1-.01 0M19 16a2.5 2.5 0 1 1-.01 0",
  upload: "M12 16V4M7 9l5-5 5 5M4 20h16",
  download: "M12 4v12M7 11l5 5 5-5M4 20h16",
  more: "M5 12h.5M12 12h.5M19 12h.5",
  close: "M6 6l12 12M18 6L6 18",
  up: "M9 14L4 9l5-5M4 9h10a6 6 0 0 1 6 6v5",
};

/** @param {keyof typeof ICONS} name */
export function icon(name) {
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  path.setAttribute("d", ICONS[name]);
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("class", `icon ${name}`);
  svg.setAttribute("aria-hidden", "true");
  return fill(svg, path);
}

/**
 * If `act` fails, the user is told why.
 * @param {Child | Child[]} label
 * @param {() => unknown} act
 * @param {Attributes} attributes
 */
export function button(label, act, attributes = {}) {
  return h("button", { type: "button", click: () => attempt(act), ...attributes }, label);
}

/** @param {() => unknown} act */
export async function attempt(act) {
  try {
    await act();
  } catch (error) {
    toast(messageOf(error), "bad");
  }
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

const TOAST_MILLIS = 10_000;

/**
 * Shows a message in place of the last. One that reports a failure or has a button stays until it is dismissed.
 * @param {string} message
 * @param {"good" | "warn" | "bad"} tone
 * @param {{label: string, act: () => unknown}} [offer]
 */
export function toast(message, tone = "good", offer = undefined) {
  const close = () => box.remove();
  /** @type {HTMLElement} */
  const box = h(
    "div",
    { class: `toast ${tone}` },
    h("p", {}, prose(message)),
    offer &&
      button(offer.label, () => {
        close();
        return offer.act();
      }),
    button(icon("close"), close, { class: "plain", "aria-label": "Dismiss" }),
  );
  fill(byId("toasts"), box);
  if (tone === "good" && !offer) setTimeout(close, TOAST_MILLIS);
}

/**
 * Text in which what is between backticks is a command.
 * @param {string} text
 */
export function prose(text) {
  return text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));
}

/**
 * What a view shows in place of its content: a title, and what to do next.
 * @param {string} title
 * @param {string} advice
 * @param {...Child} buttons
 */
export function notice(title, advice, ...buttons) {
  return h("section", { class: "notice" }, h("h2", {}, title), h("p", {}, prose(advice)), row(...buttons));
}

/**
 * @param {unknown} error
 * @param {() => unknown} retry
 */
export function failure(error, retry) {
  const box = notice("This could not be loaded", messageOf(error), button("Try again", retry));
  box.setAttribute("role", "alert");
  return box;
}

/** @param {string} what */
export function loading(what = "Loading") {
  const advice = h(
    "span",
    { class: "late" },
    " This is taking long, so some nodes may be down. Keep waiting, or reload the page.",
  );
  return h("p", { class: "loading", role: "status" }, `${what}…`, advice);
}

/** @param {...Child} children */
export function row(...children) {
  return h("div", { class: "row" }, children);
}

/**
 * On a phone, each row becomes a card whose cells are labelled.
 * @param {string[]} headings
 * @param {(Child | Child[])[][]} rows The last cell of each is for buttons.
 */
export function table(headings, rows) {
  const head = [...headings.map((it) => h("th", { scope: "col" }, it)), h("th", {}, unseen("Actions"))];
  const line = (/** @type {(Child | Child[])[]} */ cells) =>
    h(
      "tr",
      {},
      cells.map((cell, index) => h("td", { "data-label": headings[index] }, cell)),
    );
  return h("table", { class: "records" }, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows.map(line)));
}

/**
 * Text for screen readers alone.
 * @param {string} text
 */
export function unseen(text) {
  return h("span", { class: "unseen" }, text);
}

/**
 * Text to be pasted somewhere, with a button that copies it.
 * @param {string} label
 * @param {string} text
 */
export function copyable(label, text) {
  const shown = h("pre", { tabindex: 0, role: "group", "aria-label": label }, text);
  const copy = async () => {
    getSelection()?.selectAllChildren(shown);
    // A page that is served over plain HTTP has no clipboard.
    await (navigator.clipboard?.writeText(text) ?? document.execCommand("copy"));
    fill(copier, "Copied");
  };
  const copier = button("Copy", copy, { "aria-label": `Copy ${label}` });
  return h("div", { class: "copyable" }, row(h("b", {}, label), copier), shown);
}
