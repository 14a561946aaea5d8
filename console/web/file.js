// One file: a preview, what can be done with it, and its versions.

import { download, move, purgeVersion, remove, rename, restore } from "./actions.js";
import { canChange, contentUrl, pages, session } from "./api.js";
import { button, fill, h, icon, loading, notice, row, table } from "./dom.js";
import { kindOf, nameOf, parentOf, size, time } from "./format.js";
import { share } from "./links.js";
import { addressOf, heading, trail } from "./routes.js";

/** @typedef {import("./format.js").Place} Place */
/** @typedef {import("./api.js").Item} Item */

const MAX_TEXT_BYTES = 256 << 10;

/** @param {import("./routes.js").View} view */
export async function fileView({ main, query, place }) {
  const folder = { bucket: place.bucket, key: parentOf(place.key) };
  const content = h("div", {}, loading());
  fill(main, trail(folder.bucket, folder.key), heading(nameOf(place)), content);
  const wanted = query.get("version");
  const history = pages("file", place);
  /** @type {Item[]} */
  const versions = [];
  let hasMore = true;
  let keepsVersions = false;
  const readMore = async () => {
    /** @type {import("./api.js").Page} */
    const page = (await history.next()).value;
    versions.push(...page.items);
    hasMore = page.next !== null;
    keepsVersions = page.keeps_versions;
  };
  const find = () => versions.find((it) => (wanted ? it.version === wanted : !it.is_deletion));
  while (hasMore && !find()) await readMore();
  const item = find();
  if (!item) {
    const back = h("a", { class: "button", href: addressOf(folder) }, "Open its folder");
    fill(
      content,
      notice(
        wanted ? "This version is gone" : "This file is not here",
        "It has been moved, or deleted for good.",
        back,
      ),
    );
    return;
  }

  const list = h("section", { class: "versions" });
  const drawList = () => {
    const showMore = hasMore && button("Show older versions", () => readMore().then(drawList));
    const lines = versions.map((it) => versionRow(place, it, it === item, keepsVersions));
    fill(list, h("h2", {}, "Versions"), table(["Time", "Size", "State"], lines), showMore);
  };
  drawList();
  const state = versions[0].is_deletion ? "This file has been deleted." : "This is an old version.";
  const restorer =
    canChange() &&
    keepsVersions &&
    button("Restore this version", () => restore(place.bucket, [item]), { class: "primary" });
  fill(
    content,
    h("p", { class: "facts" }, `${size(item.size ?? 0)}, changed ${time(item.written ?? 0)}`),
    !item.is_latest && h("div", { class: "warning warn reminder" }, h("p", {}, state), restorer),
    tools(place, item),
    h("section", { class: "preview", "aria-label": "Preview" }, preview(place, item)),
    (keepsVersions || versions.length > 1) && list,
  );
}

/**
 * @param {Place} place
 * @param {Item} item
 */
function tools(place, item) {
  const { bucket, key } = place;
  const folder = { bucket, key: parentOf(key) };
  const follow = (/** @type {Place | undefined} */ now) => now && location.replace(addressOf(now));
  const changes = [
    button("Rename", () => rename(bucket, item).then(follow)),
    button("Move", () => move(bucket, [item]).then(follow)),
    button("Delete", () => remove(bucket, [item])),
  ];
  return h(
    "div",
    { class: "row tools" },
    button([icon("download"), "Download"], () => download(folder, [item]), { class: item.is_latest && "primary" }),
    item.is_latest && session().is_owner && button("Share", () => share(place)),
    item.is_latest && canChange() && changes,
  );
}

/**
 * @param {Place} place
 * @param {Item} item
 */
function preview(place, item) {
  const src = contentUrl({ ...place, version: item.is_latest ? undefined : item.version });
  const name = nameOf(place);
  const none = (/** @type {string} */ title) => notice(title, "Download it to open it.");
  const error = (/** @type {{target: Element}} */ { target }) =>
    target.replaceWith(none("This browser cannot show this file"));
  const kind = kindOf(item.type);
  if (!item.size) return notice("This file is empty", "There is nothing in it to show.");
  switch (kind) {
    case "image":
      return h("img", { src, alt: name, error });
    case "audio":
    case "video":
      return h(kind, { src, controls: true, preload: "metadata", "aria-label": name, error });
    case "pdf":
      return navigator.pdfViewerEnabled
        ? h("iframe", { src, title: name })
        : none("This browser cannot show a PDF in a page");
    case "text":
      return textPreview(src, item.size, none);
    default:
      return none("There is no preview for this kind of file");
  }
}

/**
 * @param {string} src
 * @param {number} bytes
 * @param {(title: string) => HTMLElement} none
 */
function textPreview(src, bytes, none) {
  const box = h("div", {}, loading());
  const isCut = bytes > MAX_TEXT_BYTES;
  const show = async () => {
    const reply = await fetch(src, { credentials: "include", headers: { range: `bytes=0-${MAX_TEXT_BYTES - 1}` } });
    if (!reply.ok) throw new Error(reply.statusText);
    const text = h("pre", { tabindex: 0, role: "group", "aria-label": "Text" }, await reply.text());
    fill(box, text, isCut && h("p", {}, `This is the first ${size(MAX_TEXT_BYTES)}. Download the file to see it all.`));
  };
  show().catch(() => fill(box, none("The text could not be fetched")));
  return box;
}

/**
 * @param {Place} place
 * @param {Item} item
 * @param {boolean} isShown
 * @param {boolean} keepsVersions
 */
function versionRow(place, item, isShown, keepsVersions) {
  const when = time(item.written ?? 0, true);
  if (item.is_deletion) return [when, "", "Deleted", ""];
  const lock = item.is_held
    ? "on legal hold"
    : (item.locked_until ?? 0) > Date.now() && `locked until ${time(item.locked_until ?? 0)}`;
  const isOld = canChange() && !item.is_latest;
  return [
    isShown ? h("b", {}, when) : h("a", { href: addressOf(place, { version: item.version }) }, when),
    size(item.size ?? 0),
    [item.is_latest ? "Current" : "Old", lock && `, ${lock}`],
    row(
      isOld &&
        keepsVersions &&
        button("Restore", () => restore(place.bucket, [item]), { "aria-label": `Restore the version of ${when}` }),
      isOld &&
        !lock &&
        button("Delete for good", () => purgeVersion(place.bucket, item), {
          "aria-label": `Delete for good the version of ${when}`,
        }),
    ),
  ];
}
