// Getting files from the user: dropped on the page, or chosen in a dialog.

import { attempt, button, h, icon } from "./dom.js";

/** @typedef {{path: string, file?: File}} Dropped One with no file is an empty folder, and its path ends in a slash. */
/** @typedef {(files: Dropped[]) => Promise<unknown>} Receiver */

/**
 * @param {string} label
 * @param {Receiver} receive
 * @param {{class?: string, folder?: boolean}} options
 */
export function chooser(label, receive, options = {}) {
  const choose = () => {
    const input = h("input", { type: "file", multiple: true, webkitdirectory: options.folder });
    input.addEventListener("change", () => {
      const files = [...(input.files ?? [])].map((file) => ({ path: file.webkitRelativePath || file.name, file }));
      if (files.length) attempt(() => receive(files));
    });
    input.click();
  };
  return button([!options.folder && icon("upload"), label], choose, { class: options.class });
}

/**
 * Takes what is dropped anywhere on the page, until `signal`.
 * @param {Receiver} receive
 * @param {AbortSignal} signal
 */
export function acceptDrops(receive, signal) {
  const mark = (/** @type {boolean} */ isOver) => document.body.classList.toggle("dropping", isOver);
  const over = (/** @type {DragEvent} */ event) => {
    if (!event.dataTransfer?.types.includes("Files") || document.querySelector("dialog[open]")) return;
    event.dataTransfer.dropEffect = "copy";
    mark(true);
  };
  const drop = (/** @type {DragEvent} */ event) => {
    mark(false);
    // The items can be read only during the event.
    const entries = [...(event.dataTransfer?.items ?? [])].flatMap((it) => it.webkitGetAsEntry() ?? []);
    if (entries.length) attempt(async () => receive(await walk(entries)));
  };
  addEventListener("dragover", over, { signal });
  addEventListener("dragleave", (event) => event.relatedTarget || mark(false), { signal });
  addEventListener("drop", drop, { signal });
}

/**
 * @param {FileSystemEntry[]} entries
 * @param {Dropped[]} found
 */
async function walk(entries, found = []) {
  for (const entry of entries) {
    const path = entry.fullPath.slice(1);
    if (entry.isFile) {
      found.push({
        path,
        file: await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject)),
      });
      continue;
    }
    const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
    const before = found.length;
    // Each read gives only some of a folder's entries.
    for (;;) {
      /** @type {FileSystemEntry[]} */
      const some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
      if (!some.length) break;
      await walk(some, found);
    }
    if (found.length === before) found.push({ path: `${path}/` });
  }
  return found;
}

// Where no view takes a drop, the browser would leave the console to show the file.
addEventListener("dragover", (event) => {
  if (!event.dataTransfer?.types.includes("Files")) return;
  event.preventDefault();
  event.dataTransfer.dropEffect = "none";
});
addEventListener("drop", (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault());
