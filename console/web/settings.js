// A bucket's settings, in plain words.

import { call } from "./api.js";
import { ask, choice, confirmation, field, warning } from "./dialogs.js";
import { button, fill, h, loading, prose, toast } from "./dom.js";
import { DAY_SECONDS, count, period, sentence, size } from "./format.js";
import { address, heading, refresh, trail } from "./routes.js";

/**
 * @typedef {object} Bucket A period of zero means that there is no such rule.
 * @property {string} bucket
 * @property {string} class
 * @property {boolean} keeps_versions
 * @property {boolean} allows_locks
 * @property {boolean} is_governance
 * @property {number} lock_seconds
 * @property {number} expire_seconds
 * @property {number} keep_seconds
 * @property {number} other_rules
 * @property {number} objects
 * @property {number} size
 * @property {number} old_size
 * @property {string[]} anyone_can
 * @property {string | null} lock_advice
 */
/** @typedef {import("./dom.js").Child} Child */

const CLASSES = [
  [
    "erasure",
    "Standard (erasure)",
    "For most files. From six nodes, it takes 1.5 times their size, and survives the loss of any two.",
  ],
  ["hybrid", "Most cautious (hybrid)", "For machines that you do not trust. It takes about 7 times the size."],
  ["replicated", "Whole copies (replicated)", "For reliable servers. It takes about 3 times the size."],
  ["lean", "One copy and spare pieces (lean)", "It takes about 2.7 times the size."],
  ["archive", "Seldom read (archive)", "For machines that are often off. It takes about twice the size."],
  ["auto", "Automatic (auto)", "The cheapest that is reliable enough, chosen for each file."],
];

/** @param {import("./routes.js").View} view */
export async function settingsView({ main, place: { bucket } }) {
  const content = h("div", {}, loading());
  fill(main, trail(bucket, ""), heading(`Settings of ${bucket}`), content);
  /** @type {Bucket} */
  const it = { bucket, ...(await call("bucket", { bucket })) };
  const [, className = it.class, classHint = ""] = CLASSES.find(([name]) => name === it.class) ?? [];
  const whose = it.is_governance ? "Only a key with no limits can" : "No one can";
  const exposure = it.anyone_can.length
    ? `This bucket is public: anyone can ${it.anyone_can.join(", and ")}. \`datacube bucket ${bucket} --public off\` ends that.`
    : "Only you, and those to whom you give an access key or a link.";
  fill(
    content,
    h(
      "p",
      { class: "facts" },
      `${count(it.objects, "file")}, ${size(it.size)}. Old versions add ${size(it.old_size)}.`,
    ),
    setting("How files are stored", `${className}. ${classHint}`, () => changeClass(it)),
    setting(
      "Versions",
      it.keeps_versions
        ? "What is replaced or deleted is kept, and can be restored."
        : "What is replaced or deleted is gone for good.",
      it.allows_locks ? undefined : () => changeVersions(it),
    ),
    (it.keeps_versions || it.keep_seconds > 0) &&
      setting(
        "Clearing old versions",
        it.keep_seconds
          ? `An old version is removed after ${period(it.keep_seconds)}.`
          : "Old versions are kept until you delete them for good.",
        () => changeKeeping(it),
      ),
    setting(
      "Lock",
      it.lock_seconds
        ? `${whose} remove a new version for ${period(it.lock_seconds)}.`
        : "New files are not locked. A lock keeps them safe from ransomware, and from anyone with your key.",
      () => changeLock(it),
    ),
    setting(
      "Expiry",
      (it.expire_seconds
        ? `Files are deleted ${period(it.expire_seconds)} after they are stored.`
        : "Files stay until they are deleted.") +
        (it.other_rules ? ` An S3 tool has also set ${count(it.other_rules, "rule")}, which may delete files.` : ""),
      () => changeExpiry(it),
    ),
    setting("Who can see it", exposure),
    setting("Deleting the bucket", "It must have no files and no old versions.", () => removeBucket(bucket), "Delete"),
  );
}

/**
 * @param {string} title
 * @param {string} words
 * @param {() => unknown} [change]
 */
function setting(title, words, change = undefined, verb = "Change") {
  const changer =
    change &&
    button(verb, change, { "aria-label": verb === "Change" ? `Change ${title.toLowerCase()}` : "Delete the bucket" });
  return h("section", { class: "setting" }, h("div", {}, h("h2", {}, title), h("p", {}, prose(words))), changer);
}

/**
 * @param {string} bucket
 * @param {Parameters<typeof ask>[0]} words
 * @param {Child[]} content
 * @param {(value: import("./dialogs.js").Fields) => object} change
 */
async function askToChange(bucket, words, content, change) {
  if (await ask(words, content, (value) => call("change-bucket", { bucket, ...change(value) }))) {
    toast("Saved.");
    refresh();
  }
}

/** @param {Bucket} it */
function changeClass(it) {
  const content = [
    choice("Store new files as", "class", CLASSES, it.class),
    h("p", {}, "The files that are there already stay as they are."),
  ];
  return askToChange(it.bucket, { title: "How files are stored", action: "Save" }, content, (value) => ({
    class: value("class"),
  }));
}

/** @param {Bucket} it */
function changeVersions({ bucket, keeps_versions: isOn }) {
  const words = isOn
    ? { title: "Stop keeping versions?", action: "Stop keeping them", isDangerous: true }
    : { title: "Keep versions?", action: "Keep versions" };
  const content = isOn
    ? warning(
        "From now on, a file that is stored and then replaced or deleted cannot be brought back. Old versions stay, with two exceptions: any rule that clears them goes on, and a version from before you turned versions on is removed when its name is next used.",
      )
    : h("p", {}, "From now on you can undo mistakes. Old versions take space until you clear them.");
  return askToChange(bucket, words, [content], () => ({ keeps_versions: !isOn }));
}

/**
 * Asks for a number of days. If there is one, the user must read `danger` and type the bucket's name.
 * @param {Bucket} it
 * @param {"keep_seconds" | "lock_seconds" | "expire_seconds"} rule
 * @param {{title: string, label: string, hint: string, danger: (period: string) => string, more?: Child}} words
 */
async function changePeriod(it, rule, { title, label, hint, danger, more }) {
  const days = field(
    label,
    { name: "days", type: "number", min: 1, max: 36_500, value: Math.ceil(it[rule] / DAY_SECONDS) || "" },
    hint,
  );
  const seconds = await ask({ title, action: "Continue" }, [days], (value) => Number(value("days")) * DAY_SECONDS);
  if (seconds === undefined || seconds === it[rule]) return;
  const content = seconds
    ? [warning(danger(period(seconds))), more, confirmation(it.bucket)]
    : [h("p", {}, "This ends the rule from now on.")];
  await askToChange(it.bucket, { title, action: "Save", isDangerous: seconds > 0 }, content, () => ({
    [rule]: seconds,
  }));
}

/** @param {Bucket} it */
function changeKeeping(it) {
  return changePeriod(it, "keep_seconds", {
    title: "Clear old versions",
    label: "Days to keep an old version",
    hint: "Leave this empty to keep them all",
    danger: (time) =>
      `Every version that was replaced or deleted more than ${time} ago is removed for good, starting with those that are there now.`,
  });
}

/** @param {Bucket} it */
function changeLock(it) {
  return changePeriod(it, "lock_seconds", {
    title: "Lock new files",
    label: "Days to lock each new file",
    hint: "Leave this empty for no lock. What is locked already stays locked",
    danger: (time) =>
      `This cannot be undone. For ${time} after a file is stored, no one can remove it or free its space, not even you. The bucket will always keep versions.`,
    more: it.lock_advice && h("p", {}, prose(sentence(it.lock_advice))),
  });
}

/** @param {Bucket} it */
function changeExpiry(it) {
  const fate = it.keeps_versions
    ? "You can restore them for as long as old versions are kept."
    : "This bucket does not keep versions, so they are gone for good.";
  return changePeriod(it, "expire_seconds", {
    title: "Delete files by age",
    label: "Days until a file is deleted",
    hint: "Leave this empty to keep files",
    danger: (time) =>
      `Every file that is more than ${time} old is deleted, starting with those that are there now. ${fate}`,
  });
}

/** @param {string} bucket */
async function removeBucket(bucket) {
  const words = { title: `Delete ${bucket}?`, action: "Delete", isDangerous: true };
  if (await ask(words, [h("p", {}, "Its settings go with it.")], () => call("remove-bucket", { bucket }))) {
    toast(`Deleted ${bucket}.`);
    location.hash = address("");
  }
}
