// Access keys: the list, making one, and the settings to paste into S3 tools.

import { call, endpoint } from "./api.js";
import { saveKey } from "./buckets.js";
import { ask, choice, field, tell, warning } from "./dialogs.js";
import { button, copyable, fill, h, loading, notice, row, table, toast } from "./dom.js";
import { DAY_SECONDS, pathOf, time } from "./format.js";
import { reachWarning } from "./links.js";
import { heading, refresh } from "./routes.js";

/** @typedef {{name: string, access_key: string, rights: string, scopes: import("./format.js").Place[], expires: number | null}} Key */

const RIGHTS = [
  ["read-write", "Read, add, change and delete"],
  ["append-only", "Read and add", "For backups. It cannot replace or delete a file."],
  ["read-only", "Only read"],
];

/** @param {import("./routes.js").View} view */
export async function keysView({ main }) {
  const content = h("div", {}, loading());
  const own = h(
    "section",
    { class: "setting" },
    h(
      "div",
      {},
      h("h2", {}, "Your own key"),
      h("p", {}, "It opens everything, and no one can reset it. Keep a copy on another machine."),
    ),
    button("Save a copy", saveKey),
  );
  fill(main, row(heading("Access keys"), button("New access key", makeKey, { class: "primary" })), content, own);
  /** @type {Key[]} */
  const keys = await call("keys");
  const line = (/** @type {Key} */ key) => [
    [h("b", {}, key.name), h("small", {}, key.access_key)],
    h("bdi", {}, key.scopes.map(pathOf).join(", ") || "Every bucket"),
    RIGHTS.find(([name]) => name === key.rights)?.[1] ?? key.rights,
    key.expires === null ? "Never" : key.expires < Date.now() ? "Expired" : time(key.expires),
    button("Revoke", () => revoke(key), { "aria-label": `Revoke ${key.name}` }),
  ];
  const advice =
    "Make one for each person or program. A person signs in here with it, and a program such as restic or rclone uses it for S3.";
  fill(
    content,
    keys.length
      ? h("section", {}, table(["Name", "For", "Can", "Expires"], keys.map(line)))
      : notice("There are no access keys", advice),
  );
}

async function makeKey() {
  /** @type {{name: string}[]} */
  const buckets = await call("buckets");
  const options = [...buckets.map(({ name }) => h("option", {}, name)), h("option", { value: "" }, "Every bucket")];
  const content = [
    field(
      "Name",
      { name: "name", required: true },
      "Whom or what it is for, with no spaces, like sam or laptop-backup",
    ),
    h("label", { class: "field" }, "Bucket", h("select", { name: "bucket" }, options)),
    field("Folder", { name: "folder" }, "Leave this empty for the whole bucket"),
    choice("It can", "rights", RIGHTS, "read-write"),
    field("Days until it expires", { name: "days", type: "number", min: 1, max: 36_500 }, "Leave this empty for never"),
  ];
  const key = await ask({ title: "New access key", action: "Create" }, content, (value) => {
    const [bucket, folder] = [value("bucket"), value("folder").trim().replace(/^\/+/, "")];
    if (folder && !bucket) throw new Error("Choose the bucket that the folder is in.");
    const scopes = bucket ? [{ bucket, key: folder }] : [];
    return call("make-key", {
      name: value("name").trim(),
      scopes,
      rights: value("rights"),
      seconds: Number(value("days")) * DAY_SECONDS || null,
    });
  });
  if (!key) return;
  refresh();
  const tool = (/** @type {string[]} */ [name, text]) =>
    h("details", {}, h("summary", {}, `Settings for ${name}`), copyable(name, text));
  tell(
    `Access key for ${key.name}`,
    warning("Copy the secret now. It is not shown again."),
    copyable("Access key", key.access_key),
    copyable("Secret key", key.secret_key),
    h("p", {}, `A person signs in with these at ${location.origin}/`),
    ...toolSettings(key).map(tool),
    reachWarning("address"),
  );
}

/** @param {Key & {secret_key: string}} key */
function toolSettings({ access_key: id, secret_key: secret, scopes: [scope] }) {
  const path = scope ? `${scope.bucket}/${scope.key}` : "BUCKET/";
  const quoted = (/** @type {string} */ text) =>
    /^[\w./:-]*$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
  const keys = `export AWS_ACCESS_KEY_ID=${id}\nexport AWS_SECRET_ACCESS_KEY=${secret}`;
  const remote = `provider=Other endpoint=${quoted(endpoint())} access_key_id=${id} secret_access_key=${secret}`;
  return [
    ["restic", `${keys}\nexport RESTIC_REPOSITORY=${quoted(`s3:${endpoint()}/${path}restic`)}\nrestic init`],
    ["rclone", `rclone config create datacube s3 ${remote}\nrclone ls ${quoted(`datacube:${path}`)}`],
    ["the AWS CLI", `${keys}\nexport AWS_ENDPOINT_URL=${quoted(endpoint())}\naws s3 ls ${quoted(`s3://${path}`)}`],
  ];
}

/** @param {Key} key */
async function revoke({ name }) {
  const content = [
    h("p", {}, "Within ten seconds, whoever has it is signed out and its programs stop working. Its files stay."),
  ];
  if (
    await ask({ title: `Revoke ${name}?`, action: "Revoke", isDangerous: true }, content, () =>
      call("revoke-key", { id: name }),
    )
  ) {
    toast(`Revoked ${name}.`);
    refresh();
  }
}
