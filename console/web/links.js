// Links: making one, and the list of them.

import { call, endpoint } from "./api.js";
import { ask, choice, tell } from "./dialogs.js";
import { button, copyable, fill, h, loading, notice, prose, row, table, toast } from "./dom.js";
import { DAY_SECONDS, isFolder, nameOf, pathOf, time } from "./format.js";
import { address, addressOf, heading, refresh } from "./routes.js";

/** @typedef {import("./format.js").Place & {id: string, expires: number, path: string}} Link */

const LIFETIMES = /** @type {const} */ ([
  [3600, "An hour"],
  [DAY_SECONDS, "A day"],
  [7 * DAY_SECONDS, "A week"],
  [30 * DAY_SECONDS, "30 days"],
  [365 * DAY_SECONDS, "A year"],
]);

/** @param {import("./format.js").Place} place */
export async function share(place) {
  const what = isFolder(place.key) ? "see and download all that is in this folder, now or later" : "download this file";
  const content = [
    h("p", {}, `Anyone who has the link can ${what}. They need no account.`),
    choice(
      "It works for",
      "seconds",
      LIFETIMES.map(([seconds, label]) => [String(seconds), label]),
      String(7 * DAY_SECONDS),
    ),
  ];
  const words = { title: `Share ${nameOf(place)}`, action: "Make a link" };
  const link = await ask(words, content, (value) => call("make-link", { ...place, seconds: Number(value("seconds")) }));
  if (link) show(link);
}

/** @param {Link} link */
function show(link) {
  const note = `It works until ${time(link.expires)}, or until you revoke it under Links.`;
  tell(`Link to ${nameOf(link)}`, copyable("Link", endpoint() + link.path), h("p", {}, note), reachWarning("link"));
}

/**
 * Says so if only this computer can reach the gateway.
 * @param {string} what
 */
export function reachWarning(what) {
  const words = `This ${what} works only on this computer. For others to reach it, start the console with \`--listen 0.0.0.0:7490\`, and open it by this computer's address on your network.`;
  return (
    /^(127\.|localhost$|\[::1\]$)/.test(new URL(endpoint()).hostname) && h("p", { class: "warning warn" }, prose(words))
  );
}

/** @param {import("./routes.js").View} view */
export async function linksView({ main }) {
  const content = h("div", {}, loading());
  fill(main, heading("Links"), content);
  /** @type {Link[]} */
  const links = await call("links");
  const line = (/** @type {Link} */ link) => [
    h("a", { href: addressOf(link) }, h("bdi", {}, pathOf(link))),
    time(link.expires),
    row(
      button("Show", () => show(link), { "aria-label": `Show the link to ${nameOf(link)}` }),
      button("Revoke", () => revoke(link), { "aria-label": `Revoke the link to ${nameOf(link)}` }),
    ),
  ];
  const advice = "To send someone a file or a folder, open it and choose Share.";
  const files = h("a", { class: "button", href: address("") }, "Go to your files");
  fill(
    content,
    links.length
      ? h("section", {}, table(["Shares", "Expires"], links.map(line)))
      : notice("Nothing is shared by a link", advice, files),
  );
}

/** @param {Link} link */
async function revoke(link) {
  const words = { title: `Revoke the link to ${nameOf(link)}?`, action: "Revoke", isDangerous: true };
  if (
    await ask(words, [h("p", {}, "It stops working for everyone within ten seconds.")], () =>
      call("revoke-link", { id: link.id }),
    )
  ) {
    toast("Revoked the link.");
    refresh();
  }
}
