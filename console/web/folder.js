// A folder: as it is, its deleted files, or as it was at some time.

import { download, makeFolder, move, purge, remove, rename, restore, restoreFolder } from "./actions.js";
import { canAdd, canChange, session } from "./api.js";
import { field } from "./dialogs.js";
import { button, fill, h, icon, notice, row } from "./dom.js";
import { acceptDrops, chooser } from "./dropping.js";
import { DAY_SECONDS, isFolder, nameOf, parentOf } from "./format.js";
import { share } from "./links.js";
import { Listing } from "./listing.js";
import { address, addressOf, heading, refresh, trail } from "./routes.js";
import { upload } from "./uploads.js";

/** @typedef {import("./format.js").Place} Place */
/** @typedef {import("./api.js").Item} Item */
/** @typedef {import("./routes.js").View} View */
/** @typedef {{tools: import("./dom.js").Child, source: Omit<import("./listing.js").Source, "sort" | "sortedAddress">}} Mode */

const isOne = (/** @type {Item[]} */ items) => items.length === 1;
const areFiles = (/** @type {Item[]} */ items) => !items.some((it) => isFolder(it.key));

/** @param {View} view */
export async function folderView(view) {
  const { main, query, place, signal } = view;
  const show = query.get("show") ?? "";
  const { tools, source } = (show === "deleted" ? deleted : show === "earlier" ? earlier : present)(view);
  const sortedAddress = (/** @type {string} */ sort) => address("folder", { ...Object.fromEntries(query), sort });
  const listing = new Listing({ ...source, sort: query.get("sort") ?? "", sortedAddress }, signal);
  const tab = (/** @type {string[]} */ [name, label]) =>
    h("a", { href: addressOf(place, { show: name }), "aria-current": name === show && "page" }, label);
  const tabs = [
    ["", "Now"],
    ["deleted", "Deleted"],
    ["earlier", "Earlier"],
  ].map(tab);
  const settings = session().is_owner && h("a", { href: address("settings", { bucket: place.bucket }) }, "Settings");
  fill(
    main,
    trail(place.bucket, place.key ? parentOf(place.key) : null),
    row(heading(nameOf(place)), h("nav", { class: "tabs", "aria-label": "Views of this folder" }, tabs, settings)),
    tools,
    listing.element,
  );
  addEventListener("uploaded", () => listing.selected.size || refresh(), { signal });
  await listing.showMore();
}

/**
 * @param {View} view
 * @returns {Mode}
 */
function present({ place, query, signal }) {
  const { bucket } = place;
  const search = query.get("search") || undefined;
  const receive = (/** @type {import("./dropping.js").Dropped[]} */ files) => upload(place, files);
  if (canAdd()) acceptDrops(receive, signal);
  const input = h("input", {
    type: "search",
    value: search,
    placeholder: "Search this folder",
    "aria-label": "Search this folder",
  });
  const find = (/** @type {Event} */ event) => {
    event.preventDefault();
    location.hash = addressOf(place, { search: input.value.trim() });
  };
  const tools = h(
    "div",
    { class: "row tools" },
    canAdd() && [
      chooser("Upload files", receive, { class: "primary" }),
      chooser("Upload a folder", receive, { folder: true }),
      button("New folder", () => makeFolder(place)),
    ],
    button([icon("download"), "Download all"], () => download(place, [place])),
    session().is_owner && button("Share folder", () => share(place)),
    h("form", { role: "search", submit: find }, input, h("button", {}, "Search")),
  );
  const actions = [
    { label: "Download", act: (/** @type {Item[]} */ items) => download(place, items) },
    {
      label: "Share",
      applies: (/** @type {Item[]} */ items) => isOne(items) && session().is_owner,
      act: (/** @type {Item[]} */ [{ key }]) => share({ bucket, key }),
    },
    {
      label: "Rename",
      applies: (/** @type {Item[]} */ items) => isOne(items) && canChange(),
      act: (/** @type {Item[]} */ [item]) => rename(bucket, item),
    },
    { label: "Move", applies: canChange, act: (/** @type {Item[]} */ items) => move(bucket, outermost(items)) },
    { label: "Delete", applies: canChange, act: (/** @type {Item[]} */ items) => remove(bucket, outermost(items)) },
  ];
  const empty = () =>
    search
      ? notice(
          "Nothing matches",
          "No name in this folder or below it has those letters. Try fewer, or look under Deleted.",
        )
      : notice(
          "This folder is empty",
          canAdd()
            ? "Drop files or folders here, or choose Upload files."
            : "Your access key can only read, so ask the owner to add files.",
        );
  const link = (/** @type {Item} */ { key }) => addressOf({ bucket, key });
  return {
    tools,
    source: { request: "list", body: { ...place, search }, timeHeading: "Changed", addressOf: link, actions, empty },
  };
}

/**
 * A search can find both a folder and what is in it.
 * @param {Item[]} items
 */
function outermost(items) {
  const folders = items.filter((it) => isFolder(it.key));
  return items.filter((item) => !folders.some((folder) => folder !== item && item.key.startsWith(folder.key)));
}

/**
 * @param {View} view
 * @returns {Mode}
 */
function deleted({ place }) {
  const { bucket } = place;
  const actions = [
    {
      label: "Restore",
      applies: canChange,
      isProminent: true,
      act: (/** @type {Item[]} */ items) => restore(bucket, items),
    },
    { label: "Delete for good", applies: canChange, act: (/** @type {Item[]} */ items) => purge(bucket, items) },
  ];
  const empty = (/** @type {boolean} */ keepsVersions) =>
    keepsVersions
      ? notice("Nothing has been deleted", "Files that are deleted from this folder show here, and can be restored.")
      : noVersions(bucket);
  const link = (/** @type {Item} */ { key }) => addressOf({ bucket, key });
  return {
    tools: h("p", { class: "tools" }, "These were deleted, moved or renamed, in this folder or below it."),
    source: { request: "list-deleted", body: place, timeHeading: "Deleted", addressOf: link, actions, empty },
  };
}

/**
 * @param {View} view
 * @returns {Mode}
 */
function earlier({ place, query }) {
  const { bucket } = place;
  const asked = Number(query.get("at"));
  const at =
    Number.isSafeInteger(asked) && asked > 0 && asked < Date.now() * 2 ? asked : Date.now() - DAY_SECONDS * 1000;
  const local = new Date(at - new Date(at).getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
  const show = (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    const chosen = new Date(String(new FormData(tools).get("at"))).getTime();
    // All that happened during that second counts.
    location.hash = addressOf(place, { show: "earlier", at: String(chosen + 999) });
  };
  const restoreAll = async () => {
    if (await restoreFolder(place, at)) location.hash = addressOf(place);
  };
  const input = field("The folder as it was at", {
    type: "datetime-local",
    name: "at",
    step: 1,
    value: local,
    required: true,
  });
  const tools = h("form", { class: "row tools", submit: show }, input, h("button", {}, "Show"));
  const actions = [
    {
      label: "Restore",
      applies: (/** @type {Item[]} */ items) => canChange() && areFiles(items),
      isProminent: true,
      act: (/** @type {Item[]} */ items) => restore(bucket, items),
    },
    {
      label: "Download",
      applies: (/** @type {Item[]} */ items) => isOne(items) && areFiles(items),
      act: (/** @type {Item[]} */ items) => download(place, items),
    },
  ];
  const empty = (/** @type {boolean} */ keepsVersions) =>
    keepsVersions ? notice("Nothing was here then", "Choose a later time.") : noVersions(bucket);
  const link = (/** @type {Item} */ { key, version }) =>
    addressOf({ bucket, key }, isFolder(key) ? { show: "earlier", at: String(at) } : { version });
  // Going back to when there was nothing would only delete everything.
  const onFirstRows = () =>
    canChange() && tools.append(button("Restore the whole folder", restoreAll, { class: "primary" }));
  return {
    tools,
    source: {
      request: "list-at",
      body: { ...place, at },
      timeHeading: "Changed",
      addressOf: link,
      actions,
      empty,
      onFirstRows,
    },
  };
}

/** @param {string} bucket */
function noVersions(bucket) {
  const settings =
    session().is_owner && h("a", { class: "button", href: address("settings", { bucket }) }, "Open its settings");
  return notice(
    "This bucket does not keep versions",
    "Once the owner turns them on, what is deleted or replaced can be brought back.",
    settings,
  );
}
