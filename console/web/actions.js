// What can be done to files and folders. Each action asks what it needs to, and then draws the view again.

import { call, contentUrl, pages } from "./api.js";
import { ask, field, forEach, warning } from "./dialogs.js";
import { h, toast } from "./dom.js";
import { baseName, count, isFolder, nameOf, parentOf, time } from "./format.js";
import { pickFolder } from "./picker.js";
import { refresh } from "./routes.js";
import { takenNames } from "./uploads.js";

/** @typedef {import("./format.js").Place} Place */
/** @typedef {import("./api.js").Item} Item */

const MAX_URL_CHARS = 30_000;

/**
 * @param {string} bucket
 * @param {Item[]} items
 */
function describe(bucket, items) {
  return items.length === 1 ? nameOf({ bucket, key: items[0].key }) : count(items.length, "item");
}

/**
 * Each object among `items`, and in those that are folders.
 * @param {string} bucket
 * @param {Item[]} items
 * @returns {AsyncGenerator<{key: string, top: string}>}
 */
async function* objectsIn(bucket, items) {
  for (const { key: top } of items) {
    if (!isFolder(top)) {
      yield { key: top, top };
      continue;
    }
    for await (const page of pages("list", { bucket, key: top, search: "" })) {
      yield* page.items.map(({ key }) => ({ key, top }));
    }
  }
}

/**
 * One file comes as it is, and anything more as an archive.
 * @param {Place} folder
 * @param {Item[]} items
 */
export function download(folder, items) {
  const [first] = items;
  const one = { bucket: folder.bucket, key: first.key, version: first.version };
  const href =
    items.length === 1
      ? contentUrl(one, [[isFolder(first.key) ? "archive" : "download", ""]])
      : contentUrl(folder, [["archive", ""], ...items.map((it) => ["only", it.key.slice(folder.key.length)])]);
  if (href.length > MAX_URL_CHARS)
    throw new Error("That is too many to download at once. Select fewer, or download the whole folder.");
  // In this tab, a download that is refused would replace the console, and end any uploads.
  h("a", { href, target: "_blank", rel: "noopener" }).click();
}

/** @param {string} text */
function checkedName(text) {
  const name = text.trim();
  if (name.includes("/") || /^\.{0,2}$/.test(name))
    throw new Error("A name needs a letter or a digit, and cannot have a slash.");
  return name;
}

/**
 * @param {Place} folder
 * @param {string} name
 */
async function requireFree(folder, name) {
  if ((await takenNames(folder, [name])).length) throw new Error("Something of that name is there already.");
}

/** @param {Place} parent */
export async function makeFolder(parent) {
  const made = await ask(
    { title: "New folder", action: "Create" },
    [field("Name", { name: "name", required: true })],
    async (value) => {
      const name = `${checkedName(value("name"))}/`;
      await requireFree(parent, name);
      return call("make-folder", { bucket: parent.bucket, key: parent.key + name });
    },
  );
  if (made) refresh();
}

/**
 * @param {string} bucket
 * @param {Item} item
 * @returns {Promise<Place | undefined>} Where it is now.
 */
export async function rename(bucket, item) {
  const folder = { bucket, key: parentOf(item.key) };
  const input = field("Name", {
    name: "name",
    required: true,
    value: baseName(item.key),
    focus: ({ target }) => target.select(),
  });
  const key = await ask({ title: `Rename ${describe(bucket, [item])}`, action: "Rename" }, [input], async (value) => {
    const name = checkedName(value("name")) + (isFolder(item.key) ? "/" : "");
    if (folder.key + name === item.key) return undefined;
    await requireFree(folder, name);
    return folder.key + name;
  });
  return key && (await relocate("Renaming", bucket, [item], () => ({ bucket, key }))) ? { bucket, key } : undefined;
}

/**
 * @param {string} bucket
 * @param {Item[]} items
 * @returns {Promise<Place | undefined>} The folder that they are in now.
 */
export async function move(bucket, items) {
  const check = (/** @type {Place} */ to) => {
    if (to.bucket !== bucket) return;
    // Its files would land among those that have yet to be moved.
    if (items.some(({ key }) => isFolder(key) && parentOf(key).startsWith(`${to.key}${baseName(key)}/`)))
      throw new Error("A folder cannot take the place of one that it is in. Rename it first.");
    if (items.some((it) => isFolder(it.key) && to.key.startsWith(it.key)))
      throw new Error("A folder cannot be moved into itself.");
    if (items.some((it) => parentOf(it.key) === to.key))
      throw new Error("That is where it is now. Choose another folder.");
  };
  const to = await pickFolder(`Move ${describe(bucket, items)}`, { bucket, key: parentOf(items[0].key) }, check);
  if (!to) return undefined;
  const placeOf = (/** @type {string} */ top) => ({ bucket: to.bucket, key: to.key + top.slice(parentOf(top).length) });
  if (!(await relocate("Moving", bucket, items, placeOf))) return undefined;
  toast(`Moved ${describe(bucket, items)} to ${nameOf(to)}.`);
  return to;
}

/**
 * @param {string} title
 * @param {string} bucket
 * @param {Item[]} items
 * @param {(top: string) => Place} placeOf Where each of the items goes.
 */
async function relocate(title, bucket, items, placeOf) {
  const { isComplete } = await forEach(title, objectsIn(bucket, items), async ({ key, top }) => {
    const to = placeOf(top);
    await call("move", { from: { bucket, key }, to: { ...to, key: to.key + key.slice(top.length) } });
  });
  refresh();
  return isComplete;
}

/**
 * With versions, this asks nothing, and offers to undo it.
 * @param {string} bucket
 * @param {Item[]} items
 */
export async function remove(bucket, items) {
  const what = describe(bucket, items);
  // The setting may have changed since the view was drawn.
  const { keeps_versions: canUndo } = await call("list", { bucket, key: items[0].key });
  const inside = items.some((it) => isFolder(it.key)) ? " That includes all that is in any folder." : "";
  const words = { title: `Delete ${what} for good?`, action: "Delete for good", isDangerous: true };
  if (
    !canUndo &&
    !(await ask(words, [warning(`This bucket does not keep versions, so this cannot be undone.${inside}`)], () => true))
  )
    return;
  /** @type {{key: string, version: string}[]} */
  const markers = [];
  const { done, isComplete } = await forEach("Deleting", objectsIn(bucket, items), async ({ key }) => {
    const { marker } = await call("delete", { bucket, key, must_be_undoable: canUndo });
    if (marker && marker !== "null") markers.push({ key, version: marker });
  });
  const undo = async () => {
    await forEach("Restoring", markers, (marker) => call("delete", { bucket, ...marker }));
    refresh();
  };
  if (done)
    toast(
      `Deleted ${isComplete ? what : count(done, "item")}.`,
      "good",
      markers.length ? { label: "Undo", act: undo } : undefined,
    );
  refresh();
}

/**
 * Makes the version of each item current again.
 * @param {string} bucket
 * @param {Item[]} items
 */
export async function restore(bucket, items) {
  const { done, isComplete } = await forEach("Restoring", items, ({ key, version }) =>
    call("restore", { bucket, key, version }),
  );
  if (done) toast(`Restored ${isComplete ? describe(bucket, items) : count(done, "item")}.`);
  refresh();
}

/**
 * @param {Place} folder
 * @param {number} at
 * @returns {Promise<boolean>} Whether all of it has been restored.
 */
export async function restoreFolder(folder, at) {
  const plan = { restored: 0, deleted: 0 };
  const changes = async function* (is_dry_run = false) {
    for await (const page of pages("restore-at", { ...folder, at, is_dry_run })) yield* page.items;
  };
  const tally = async (/** @type {Item} */ item) => plan[item.is_deletion ? "deleted" : "restored"]++;
  if (!(await forEach("Comparing", changes(true), tally)).isComplete) return false;
  if (!plan.restored && !plan.deleted) {
    toast("Nothing has changed since then.");
    return false;
  }
  const content = [
    h("p", {}, `This brings back ${count(plan.restored, "file")} from ${time(at, true)}.`),
    plan.deleted > 0 && warning(`It deletes ${count(plan.deleted, "file")} with no version from that time.`),
    h("p", {}, "The present versions are kept, so restoring the folder to a time just before now undoes this."),
  ];
  if (!(await ask({ title: `Restore ${nameOf(folder)}?`, action: "Restore" }, content, () => true))) return false;
  const { done, isComplete } = await forEach("Restoring", changes(), async () => {});
  if (isComplete) toast(`Restored ${nameOf(folder)}, which changed ${count(done, "file")}.`);
  return isComplete;
}

/**
 * Removes one version for good.
 * @param {string} bucket
 * @param {Item} item
 */
export async function purgeVersion(bucket, { key, version, written }) {
  const words = { title: "Delete this version for good?", action: "Delete for good", isDangerous: true };
  if (
    await ask(words, [warning("This frees its space, and cannot be undone.")], () =>
      call("delete", { bucket, key, version, written }),
    )
  )
    refresh();
}

/**
 * Removes every version of some deleted files.
 * @param {string} bucket
 * @param {Item[]} items
 */
export async function purge(bucket, items) {
  const words = { title: `Delete ${describe(bucket, items)} for good?`, action: "Delete for good", isDangerous: true };
  if (!(await ask(words, [warning("This removes every old version too, and cannot be undone.")], () => true))) return;
  await forEach("Deleting for good", items, async ({ key }) => {
    const versions = [];
    for await (const page of pages("file", { bucket, key })) versions.push(...page.items);
    if (versions.length && !versions[0].is_deletion)
      throw new Error("It has been restored or stored again, so it is kept.");
    // The oldest goes first, or the file would come back.
    for (const { version, written, is_deletion: isMarker } of versions.reverse()) {
      await call("delete", { bucket, key, version, written: isMarker ? null : written });
    }
  });
  refresh();
}
