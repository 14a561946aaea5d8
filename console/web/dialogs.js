// Questions to the user, and the progress of work on many files.

import { button, fill, h, messageOf, prose, row } from "./dom.js";
import { count, shown } from "./format.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {(name: string) => string} Fields Gives the value of each of a form's fields. */

const JOBS_AT_ONCE = 4;
const FAILURES_SHOWN = 20;
let dialogs = 0;

/**
 * @param {string} title
 * @param {...(Child | Child[])} content
 */
export function openDialog(title, ...content) {
  const id = `dialog-${++dialogs}`;
  /** @type {HTMLDialogElement} */
  const dialog = h(
    "dialog",
    { "aria-labelledby": id, close: () => dialog.remove() },
    h("h2", { id }, title),
    ...content,
  );
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/**
 * Shows something that needs no answer.
 * @param {string} title
 * @param {...Child} content
 */
export function tell(title, ...content) {
  const dialog = openDialog(title, content, row(button("Done", () => dialog.close(), { class: "primary" })));
}

/**
 * Asks with a form. If `submit` fails, the form stays open and says why.
 * @template T
 * @param {{title: string, action: string, isDangerous?: boolean}} words
 * @param {Child[]} content
 * @param {(field: Fields) => T | Promise<T>} submit
 * @returns {Promise<T | undefined>} Nothing if the user cancels.
 */
export function ask({ title, action, isDangerous }, content, submit) {
  return new Promise((resolve) => {
    const error = h("p", { class: "error", role: "alert" });
    const go = h("button", { class: isDangerous ? "danger" : "primary" }, action);
    const cancel = button("Cancel", () => dialog.close());
    const form = h("form", {}, content, error, row(cancel, go));
    const dialog = openDialog(title, form);
    dialog.addEventListener("close", () => resolve(undefined));
    // What has been sent cannot be called back, so its outcome must be seen.
    dialog.addEventListener("cancel", (event) => go.disabled && event.preventDefault());
    form.addEventListener("click", () => fill(error));
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      const data = new FormData(form);
      go.disabled = cancel.disabled = true;
      fill(go, "Working…");
      try {
        resolve(await submit((name) => String(data.get(name) ?? "")));
        dialog.close();
      } catch (cause) {
        go.disabled = cancel.disabled = false;
        fill(go, action);
        fill(error, prose(messageOf(cause)));
        (form.querySelector("input") ?? cancel).focus();
      }
    });
  });
}

/**
 * @param {string} label
 * @param {import("./dom.js").Attributes} attributes
 * @param {string} [hint]
 */
export function field(label, attributes, hint = undefined) {
  const input = h("input", { autocomplete: "off", autocapitalize: "none", spellcheck: "false", ...attributes });
  return h("label", { class: "field" }, label, input, hint && h("small", {}, hint));
}

/**
 * @param {string} label
 * @param {string} name
 * @param {string[][]} options Each has a value, a label, and perhaps a hint.
 * @param {string} chosen
 */
export function choice(label, name, options, chosen) {
  const option = (/** @type {string[]} */ [value, text, hint]) =>
    h(
      "label",
      { class: "option" },
      h("input", { type: "radio", name, value, checked: value === chosen, required: true }),
      h("span", {}, text, hint && h("small", {}, hint)),
    );
  return h("fieldset", {}, h("legend", {}, label), options.map(option));
}

/** @param {string} text */
export function warning(text) {
  return h("p", { class: "warning bad" }, prose(text));
}

/**
 * A field that keeps a form from being sent until the user has typed `word`.
 * @param {string} word
 */
export function confirmation(word) {
  const check = (/** @type {{target: HTMLInputElement}} */ { target }) =>
    target.setCustomValidity(target.value.trim() === word ? "" : `Type ${word} to go on.`);
  return field(`Type ${word} to confirm`, { required: true, input: check });
}

/**
 * Does `work` for each of some files, with a dialog that counts them and can stop it. Any that fail are listed afterwards.
 * @template {{key: string}} T
 * @param {string} title
 * @param {AsyncIterable<T> | Iterable<T>} items
 * @param {(item: T) => Promise<unknown>} work
 * @returns {Promise<{done: number, isComplete: boolean}>}
 */
export async function forEach(title, items, work) {
  const progress = h("p", {}, "Starting…");
  const dialog = openDialog(
    title,
    progress,
    h("progress", { "aria-label": title }),
    row(button("Stop", () => dialog.close())),
  );
  const queue = (async function* () {
    yield* items;
  })();
  /** @type {string[]} */
  const failures = [];
  let done = 0;
  const worker = async () => {
    while (dialog.open) {
      const next = await queue.next();
      if (next.done || !dialog.open) return;
      await work(next.value).then(
        () => fill(progress, `${count(++done, "item")} done`),
        (error) => failures.push(`${shown(next.value.key)}: ${messageOf(error)}`),
      );
    }
  };
  await Promise.all(
    Array.from({ length: JOBS_AT_ONCE }, () => worker().catch((error) => failures.push(messageOf(error)))),
  );
  const isComplete = dialog.open && !failures.length;
  dialog.close();
  if (failures.length) {
    const list = h(
      "ul",
      { class: "failures", tabindex: 0 },
      failures.slice(0, FAILURES_SHOWN).map((it) => h("li", {}, it)),
    );
    tell(
      `${title}: ${count(failures.length, "item")} failed`,
      h("p", {}, `${count(done, "other")} went through.`),
      list,
    );
  }
  return { done, isComplete };
}
