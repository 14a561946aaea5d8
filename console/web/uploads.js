// The queue of uploads, and the panel that shows it. It goes on from view to view.

import { call, canChange, hasCode } from "./api.js";
import { ask, choice } from "./dialogs.js";
import { button, byId, fill, h, messageOf, prose, row, toast } from "./dom.js";
import { count, isFolder, nameOf, shown, size } from "./format.js";
import { Transfer } from "./transfer.js";

/** @typedef {import("./format.js").Place} Place */

/** With two parts each, this leaves the page some of a browser's six connections. */
const LARGE_AT_ONCE = 2;
const SMALL_AT_ONCE = 4;
const SMALL_BYTES = 64 << 20;
const NAMES_AT_ONCE = 100;
const FAILURES_SHOWN = 20;
const REDRAW_MILLIS = 250;

/** @type {Transfer[]} */
let waiting = [];
/** @type {Map<Transfer, {line: HTMLElement, bar: HTMLProgressElement}>} */
const running = new Map();
/** @type {Map<Transfer, HTMLElement>} */
const failed = new Map();
const totals = { files: 0, bytes: 0, stored: 0, storedBytes: 0, shortfall: "" };

const title = h("h2");
const overall = h("progress", { "aria-label": "All uploads" });
const lines = h("ul");
const failedLines = h("ul");
const retryAll = button("Retry all", () => [...failed.keys()].forEach(retry));
const panel = h(
  "section",
  { class: "uploads", "aria-label": "Uploads" },
  row(title, retryAll, button("Cancel all", cancelAll)),
  overall,
  lines,
  failedLines,
);
/** @type {number | undefined} */
let timer;

/**
 * Asks about any names that are taken, and then queues the files.
 * @param {Place} folder
 * @param {import("./dropping.js").Dropped[]} files
 */
export async function upload(folder, files) {
  const topOf = (/** @type {string} */ path) => path.replace(/\/.*/s, "/");
  const tops = new Set(files.map((it) => topOf(it.path)));
  const taken = await takenNames(folder, [...tops]);
  const decision = taken.length ? await askAbout(taken) : "both";
  if (!decision) return;
  const names = new Map();
  for (const name of taken) names.set(name, decision === "both" ? await freeName(folder, name, tops) : name);
  for (const { path, file = new Blob() } of files) {
    const top = topOf(path);
    if (names.has(top) && decision === "skip") continue;
    const key = folder.key + (names.get(top) ?? top) + path.slice(top.length);
    enqueue(new Transfer({ bucket: folder.bucket, key }, file, names.has(top) && decision === "replace"));
  }
  advance();
}

/**
 * @param {Place} folder
 * @param {string[]} names
 */
export async function takenNames({ bucket, key }, names) {
  /** @type {string[]} */
  const taken = [];
  for (let start = 0; start < names.length; start += NAMES_AT_ONCE) {
    taken.push(
      ...(await call("taken", { bucket, keys: names.slice(start, start + NAMES_AT_ONCE).map((name) => key + name) })),
    );
  }
  return taken.map((it) => it.slice(key.length));
}

/**
 * @param {Place} folder
 * @param {string} name
 * @param {Set<string>} coming The names of other uploads, to which this adds the new one.
 */
async function freeName(folder, name, coming) {
  const ending = isFolder(name) ? "/" : (name.match(/(?<=.)\.[^.]*$/)?.[0] ?? "");
  for (let number = 2; ; number++) {
    const numbered = `${name.slice(0, name.length - ending.length)} (${number})${ending}`;
    if (coming.has(numbered) || (await takenNames(folder, [numbered])).length) continue;
    coming.add(numbered);
    return numbered;
  }
}

/** @param {string[]} taken */
function askAbout(taken) {
  const options = [
    ["both", "Keep both", "The new one gets a number after its name."],
    ...(canChange()
      ? [
          [
            "replace",
            "Replace",
            "Folders are merged. Unless the bucket keeps versions, a file that is replaced is gone for good.",
          ],
        ]
      : []),
    ["skip", "Skip"],
  ];
  const what = taken.length === 1 ? `${shown(taken[0])} is` : `${count(taken.length, "item")} are`;
  return ask(
    { title: `${what} here already`, action: "Upload" },
    [choice("What to do", "what", options, "both")],
    (value) => value("what"),
  );
}

/** @param {Transfer} transfer */
function enqueue(transfer) {
  waiting.push(transfer);
  totals.files += 1;
  totals.bytes += transfer.file.size;
}

/** @param {Transfer} transfer */
function discount(transfer) {
  totals.files -= 1;
  totals.bytes -= transfer.file.size;
}

function advance() {
  const hasLarge = () => [waiting[0], ...running.keys()].some((it) => it.file.size > SMALL_BYTES);
  while (waiting.length && running.size < (hasLarge() ? LARGE_AT_ONCE : SMALL_AT_ONCE)) {
    run(/** @type {Transfer} */ (waiting.shift()));
  }
  if (running.size) {
    if (!panel.isConnected) fill(byId("uploads"), panel);
    timer ??= setInterval(draw, REDRAW_MILLIS);
  } else {
    finish();
  }
  draw();
}

/** @param {Transfer} transfer */
async function run(transfer) {
  const name = nameOf(transfer.place);
  const bar = h("progress", { max: transfer.file.size || 1, value: 0, "aria-label": name });
  const line = h(
    "li",
    {},
    row(
      h("bdi", {}, name),
      button("Cancel", () => transfer.cancel(), { "aria-label": `Cancel ${name}` }),
    ),
    bar,
  );
  running.set(transfer, { line, bar });
  lines.append(line);
  try {
    await transfer.run();
    totals.stored += 1;
    totals.storedBytes += transfer.file.size;
    totals.shortfall ||= transfer.shortfall ?? "";
  } catch (error) {
    discount(transfer);
    if (!transfer.isCancelled) noteFailure(transfer, error);
  }
  running.delete(transfer);
  line.remove();
  advance();
}

/**
 * @param {Transfer} transfer
 * @param {unknown} error
 */
function noteFailure(transfer, error) {
  const replace = () => {
    transfer.replaces = true;
    retry(transfer);
  };
  const skip = () => {
    transfer.cancel();
    clearFailure(transfer);
    advance();
  };
  const again =
    hasCode(error, "PreconditionFailed") && canChange()
      ? button("Replace", replace)
      : button("Retry", () => retry(transfer));
  const cause = h("p", { class: "error", role: "alert" }, prose(messageOf(error)));
  const line = h("li", {}, row(h("bdi", {}, nameOf(transfer.place)), again, button("Skip", skip)), cause);
  failed.set(transfer, line);
}

/** @param {Transfer} transfer */
function clearFailure(transfer) {
  failed.get(transfer)?.remove();
  failed.delete(transfer);
}

/** @param {Transfer} transfer */
function retry(transfer) {
  clearFailure(transfer);
  enqueue(transfer);
  advance();
}

function cancelAll() {
  waiting.forEach(discount);
  [...waiting, ...running.keys(), ...failed.keys()].forEach((it) => it.cancel());
  waiting = [];
  [...failed.keys()].forEach(clearFailure);
  advance();
}

function finish() {
  clearInterval(timer);
  timer = undefined;
  const { stored, shortfall } = totals;
  Object.assign(totals, { files: 0, bytes: 0, stored: 0, storedBytes: 0, shortfall: "" });
  if (!failed.size) panel.remove();
  if (!stored) return;
  const said = `Uploaded ${count(stored, "file")}.`;
  if (shortfall) toast(`${said} For now there are fewer copies than usual: ${shortfall}.`, "warn");
  else toast(said);
  dispatchEvent(new Event("uploaded"));
}

function draw() {
  let sent = totals.storedBytes;
  for (const [transfer, { bar }] of running) {
    bar.value = transfer.sentBytes;
    sent += transfer.sentBytes;
  }
  for (const line of failed.values()) {
    if (failedLines.childElementCount >= FAILURES_SHOWN) break;
    if (!line.parentNode) failedLines.append(line);
  }
  overall.hidden = !running.size;
  overall.value = sent / (totals.bytes || 1);
  retryAll.hidden = failed.size < 2;
  const progress = `${totals.stored.toLocaleString()} of ${count(totals.files, "file")} done, ${size(sent)} of ${size(totals.bytes)}`;
  fill(title, running.size ? progress : `${count(failed.size, "upload")} failed`);
}

addEventListener("beforeunload", (event) => running.size + failed.size && event.preventDefault());
addEventListener("pagehide", cancelAll);
addEventListener("signed-out", cancelAll);
