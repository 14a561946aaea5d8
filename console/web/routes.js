// The address of each view. It is in the fragment, so no name reaches a server's log.

import { h } from "./dom.js";
import { session } from "./api.js";
import { isFolder, nameOf, parentOf } from "./format.js";

/** @typedef {import("./format.js").Place} Place */
/**
 * @typedef {object} View What a view is given.
 * @property {HTMLElement} main Its place, which it fills.
 * @property {URLSearchParams} query
 * @property {Place} place
 * @property {AbortSignal} signal Tells it that the user has gone elsewhere.
 */

/**
 * @param {string} view
 * @param {Record<string, string | undefined>} query
 */
export function address(view, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value ? [[name, value]] : []));
  return `#/${view}${pairs.length ? "?" : ""}${new URLSearchParams(pairs)}`;
}

/**
 * @param {Place} place
 * @param {Record<string, string | undefined>} query
 */
export function addressOf({ bucket, key }, query = {}) {
  return address(isFolder(key) ? "folder" : "file", { bucket, key, ...query });
}

export function currentRoute() {
  const [, name = "", parameters = ""] = location.hash.match(/^#\/([^?]*)\??(.*)/) ?? [];
  const query = new URLSearchParams(parameters);
  return { name, query, place: { bucket: query.get("bucket") ?? "", key: query.get("key") ?? "" } };
}

/** Draws the current view again, after something in it has changed. */
export function refresh() {
  dispatchEvent(new Event("refresh"));
}

/**
 * Whether the user's access key reaches all of a folder.
 * @param {Place} folder
 */
export function isInScope({ bucket, key }) {
  const { scopes } = session();
  return !scopes.length || scopes.some((it) => it.bucket === bucket && key.startsWith(it.key));
}

/**
 * A view's title.
 * @param {string} title
 */
export function heading(title) {
  document.title = `${title} – DataCube`;
  return h("h1", { tabindex: -1 }, h("bdi", {}, title));
}

/**
 * Links to the folder `key`, and to each above it.
 * @param {string} bucket
 * @param {string | null} key With `null`, there is only the link to the buckets.
 */
export function trail(bucket, key) {
  const steps = [];
  for (let folder = key; folder !== null; folder = folder === "" ? null : parentOf(folder)) {
    const place = { bucket, key: folder };
    const name = h("bdi", {}, nameOf(place));
    steps.unshift(h("li", {}, isInScope(place) ? h("a", { href: addressOf(place) }, name) : name));
  }
  const top = h("li", {}, h("a", { href: address("") }, "Files"));
  return h("nav", { class: "trail", "aria-label": "Folders above" }, h("ol", {}, top, steps));
}
