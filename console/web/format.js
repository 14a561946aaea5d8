// Names, sizes and times, as people read them.

/** @typedef {{bucket: string, key: string}} Place A file, or a folder if its key is empty or ends in a slash. */

export const DAY_SECONDS = 86_400;

/** @param {string} key */
export function isFolder(key) {
  return key === "" || key.endsWith("/");
}

/**
 * The folder that a file or a folder is in.
 * @param {string} key
 */
export function parentOf(key) {
  return key.slice(0, key.slice(0, -1).lastIndexOf("/") + 1);
}

/**
 * The last part of a key, without a folder's slash.
 * @param {string} key
 */
export function baseName(key) {
  return key.slice(parentOf(key).length).replace(/\/$/, "");
}

/**
 * A name with its invisible characters made visible, so that none can reverse the text and hide an extension.
 * @param {string} name
 */
export function shown(name) {
  return name.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, "\ufffd").trim() || "(no name)";
}

/** @param {Place} place */
export function nameOf({ bucket, key }) {
  return key === "" ? bucket : shown(baseName(key));
}

/** @param {Place} place */
export function pathOf({ bucket, key }) {
  return shown(`${bucket}/${key}`);
}

/** @param {number} bytes */
export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

const TIMES = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const EXACT_TIMES = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {number} millis */
export function time(millis, isExact = false) {
  return Number.isNaN(new Date(millis).getTime()) ? "an unknown time" : (isExact ? EXACT_TIMES : TIMES).format(millis);
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
export function period(seconds) {
  if (seconds % DAY_SECONDS === 0) return count(seconds / DAY_SECONDS, "day");
  return seconds % 3600 === 0 ? count(seconds / 3600, "hour") : count(seconds, "second");
}

/** @param {string} text */
export function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
}

/**
 * How a file of this media type is previewed.
 * @param {string} type
 */
export function kindOf(type = "") {
  for (const kind of /** @type {const} */ (["image", "video", "audio", "text"])) {
    if (type.startsWith(`${kind}/`)) return kind;
  }
  if (type === "application/pdf") return "pdf";
  return /^application\/(.*\+)?(json|xml|javascript|x-sh|x-sql|toml|yaml)\b/.test(type) ? "text" : "file";
}
