// A dialog for choosing a folder.

import { call, pages, session } from "./api.js";
import { ask } from "./dialogs.js";
import { button, failure, fill, h, icon, loading } from "./dom.js";
import { isFolder, nameOf, parentOf, pathOf } from "./format.js";
import { isInScope } from "./routes.js";

/** @typedef {import("./format.js").Place} Place */

/**
 * @param {string} title
 * @param {Place} start
 * @param {(folder: Place) => void} check Fails if the folder will not do.
 */
export function pickFolder(title, start, check) {
  /** `undefined` is the level of the buckets. @type {Place | undefined} */
  let current;
  const where = h("p", { class: "where", tabindex: -1 });
  const box = h("div", { class: "picker" });

  /** @param {Place | undefined} folder */
  const show = async (folder) => {
    current = folder;
    const list = h("ul");
    const waiting = loading();
    const add = (/** @type {import("./dom.js").Child[]} */ label, /** @type {Place | undefined} */ place) =>
      list.append(
        h(
          "li",
          {},
          button(label, () => show(place), { class: "plain" }),
        ),
      );
    fill(where, folder ? ["Into ", h("b", {}, h("bdi", {}, pathOf(folder)))] : "Choose a bucket").focus();
    fill(box, list, waiting);
    if (folder) {
      const above = { bucket: folder.bucket, key: parentOf(folder.key) };
      add([icon("up"), "Up one level"], folder.key && isInScope(above) ? above : undefined);
    }
    try {
      for await (const some of placesIn(folder)) {
        if (current !== folder || !box.isConnected) return;
        some.forEach((place) => add([icon(place.key ? "folder" : "bucket"), h("bdi", {}, nameOf(place))], place));
      }
      waiting.remove();
    } catch (error) {
      waiting.replaceWith(failure(error, () => show(folder)));
    }
  };

  const answer = ask({ title, action: "Move here" }, [where, box], () => {
    if (!current) throw new Error("Open a bucket first.");
    check(current);
    return current;
  });
  show(start);
  return answer;
}

/**
 * @param {Place | undefined} folder
 * @returns {AsyncGenerator<Place[]>}
 */
async function* placesIn(folder) {
  if (folder) {
    for await (const { items } of pages("list", folder)) {
      yield items
        .filter(({ key }) => isFolder(key) && key !== folder.key)
        .map(({ key }) => ({ bucket: folder.bucket, key }));
    }
  } else if (session().scopes.length) {
    yield session().scopes;
  } else {
    yield (await call("buckets")).map((/** @type {{name: string}} */ { name }) => ({ bucket: name, key: "" }));
  }
}
