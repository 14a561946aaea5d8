// The first view: the buckets, or in an empty home the way to a first file and a saved key.

import { call, hasCode, session } from "./api.js";
import { ask, choice, field, warning } from "./dialogs.js";
import { button, fill, h, icon, loading, notice, prose, row, toast } from "./dom.js";
import { acceptDrops, chooser } from "./dropping.js";
import { pathOf } from "./format.js";
import { address, addressOf, heading, refresh } from "./routes.js";
import { upload } from "./uploads.js";

const FIRST_BUCKET = "files";

/** @param {import("./routes.js").View} view */
export async function bucketsView({ main, signal }) {
  const { is_owner: isOwner, scopes } = session();
  const title = row(heading("Files"));
  const content = h("div", {}, loading());
  fill(main, title, content);
  /** @type {{name: string}[]} */
  const buckets = await call("buckets");
  const all = buckets.map((it) => ({ bucket: it.name, key: "" }));
  const places = scopes.length ? scopes.filter((scope) => all.some((it) => it.bucket === scope.bucket)) : all;
  if (isOwner) title.append(button("New bucket", makeBucket));
  if (!places.length) {
    const advice = "Your access key is for no bucket that exists. Ask the owner to make one.";
    fill(content, isOwner ? welcome(signal) : notice("There is nothing here yet", advice));
    return;
  }
  const tile = (/** @type {import("./format.js").Place} */ place) =>
    h(
      "li",
      {},
      h(
        "a",
        { href: addressOf(place) },
        icon(place.key ? "folder" : "bucket"),
        h("bdi", {}, pathOf(place).replace(/\/$/, "")),
      ),
    );
  fill(content, h("ul", { class: "tiles" }, places.map(tile)), isOwner && health());
}

function health() {
  const box = h("div", {}, loading("Checking whether your data is safe"));
  const details = h("a", { href: address("network") }, "See the network");
  call("network").then(
    ({ tone, sentence }) => fill(box, h("p", { class: `warning ${tone}` }, sentence, " ", details)),
    () => fill(box, h("p", { class: "warning warn" }, "The network could not be checked. ", details)),
  );
  return box;
}

/** @param {AbortSignal} signal */
function welcome(signal) {
  acceptDrops(storeFirst, signal);
  const advice =
    "Drop files or folders here. They are encrypted before they are stored, and what you delete can be brought back.";
  const box = notice("Store your first file", advice, chooser("Choose files", storeFirst, { class: "primary" }));
  box.classList.add("welcome");
  return box;
}

/** @param {import("./dropping.js").Dropped[]} files */
async function storeFirst(files) {
  // Names are shared by all of a network's owners.
  const bucket = await create(FIRST_BUCKET, true).catch((error) => {
    if (!hasCode(error, "BucketAlreadyExists")) throw error;
    return create(`${FIRST_BUCKET}-${Math.random().toString(36).slice(2, 8)}`, true);
  });
  await upload({ bucket, key: "" }, files);
  location.hash = addressOf({ bucket, key: "" });
}

/**
 * @param {string} bucket
 * @param {boolean} keepsVersions
 */
async function create(bucket, keepsVersions) {
  await call("make-bucket", { bucket, keeps_versions: keepsVersions });
  return bucket;
}

async function makeBucket() {
  const content = [
    h("p", {}, "A bucket is a top folder with settings of its own."),
    field(
      "Name",
      { name: "name", required: true },
      "From 3 to 63 small letters, digits and dashes, like family-photos",
    ),
    choice(
      "When a file is replaced or deleted",
      "versions",
      [
        ["keep", "Keep the old version", "You can undo mistakes. Old versions take space."],
        ["drop", "Remove it for good"],
      ],
      "keep",
    ),
  ];
  const submit = (/** @type {import("./dialogs.js").Fields} */ value) =>
    create(value("name").trim(), value("versions") === "keep");
  const bucket = await ask({ title: "New bucket", action: "Create" }, content, submit);
  if (bucket) location.hash = addressOf({ bucket, key: "" });
}

/** Shown above each view, until the owner says that there is a copy of the key. */
export function keyReminder() {
  if (!session().must_save_key) return undefined;
  const words = "Keep a copy of the key to your files. If the only one is lost, no one can get them back.";
  return h(
    "div",
    { class: "warning warn reminder" },
    h("p", {}, words),
    button("Save your key", saveKey, { class: "primary" }),
  );
}

export async function saveKey() {
  const download = async () => {
    const { key } = await call("export-key");
    const href = URL.createObjectURL(new Blob([`${key}\n`], { type: "application/octet-stream" }));
    h("a", { href, download: "datacube.key" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
  const content = [
    h(
      "p",
      {},
      prose(
        "Keep a copy away from this computer: in a password manager, or on a memory stick. `datacube key import datacube.key` uses it on another machine.",
      ),
    ),
    warning("Whoever has this file can read and delete all that you store."),
    h("p", {}, button([icon("download"), "Download the key"], download)),
    h("label", { class: "option" }, h("input", { type: "checkbox", required: true }), "I have a copy somewhere else"),
  ];
  if (await ask({ title: "Save your key", action: "Done" }, content, () => call("note-key-saved"))) {
    session().must_save_key = false;
    toast("Good. You can download the key again under Access keys.");
    refresh();
  }
}
