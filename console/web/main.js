// Signs in, draws the frame around each view, and follows the address.

import { isSignedIn, resume, session, signIn, signOut } from "./api.js";
import { bucketsView, keyReminder } from "./buckets.js";
import { button, byId, failure, fill, h, loading, messageOf, notice } from "./dom.js";
import { fileView } from "./file.js";
import { folderView } from "./folder.js";
import { keysView } from "./keys.js";
import { linksView } from "./links.js";
import { networkView } from "./network.js";
import { address, currentRoute, heading, refresh } from "./routes.js";
import { settingsView } from "./settings.js";
import { signInView } from "./sign-in.js";

const VIEWS = new Map([
  ["", bucketsView],
  ["folder", folderView],
  ["file", fileView],
]);
const OWNERS_VIEWS = new Map([
  ["settings", settingsView],
  ["links", linksView],
  ["keys", keysView],
  ["network", networkView],
]);
const TABS = new Map([
  ["", "Files"],
  ["links", "Links"],
  ["keys", "Access keys"],
  ["network", "Network"],
]);

let leaving = new AbortController();

/** @param {string} reason Why the user has been signed out, if that has just happened. */
async function draw(reason = "") {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  const { name, query, place } = currentRoute();
  const main = h("div", {}, loading());
  const page = byId("main");
  fill(byId("top"), frame(TABS.has(name) ? name : ""));
  if (!isSignedIn()) {
    fill(page, signInView(reason));
    return;
  }
  fill(page, main);
  const view = VIEWS.get(name) ?? (session().is_owner ? OWNERS_VIEWS.get(name) : undefined) ?? missingView;
  const drawn = view({ main, query, place, signal });
  // Each view has its heading before it first waits. A screen reader goes on from there.
  if (!document.querySelector("dialog[open]")) main.querySelector("h1")?.focus({ preventScroll: true });
  try {
    await drawn;
    if (!signal.aborted && !main.querySelector(".welcome")) page.prepend(keyReminder() ?? "");
  } catch (error) {
    fill(main, main.querySelector("nav.trail"), main.querySelector("h1"), failure(error, refresh));
  }
}

/** @param {import("./routes.js").View} view */
async function missingView({ main }) {
  const home = h("a", { class: "button", href: address("") }, "Go to your files");
  fill(main, heading("Not found"), notice("There is no such page", "Check the address.", home));
}

/** @param {string} current */
function frame(current) {
  const brand = h("a", { class: "brand", href: address("") }, h("img", { src: "icon.svg", alt: "" }), "DataCube");
  if (!isSignedIn()) return [brand];
  const { is_owner: isOwner, name } = session();
  const tab = (/** @type {string[]} */ [view, label]) =>
    h("a", { href: address(view), "aria-current": view === current && "page" }, label);
  return [
    brand,
    isOwner && h("nav", { class: "tabs", "aria-label": "Sections" }, [...TABS].map(tab)),
    h("div", { class: "user" }, h("span", {}, name), button("Sign out", signOut)),
  ];
}

/** The address that the command prints has a token in it, which must not stay there. */
async function start() {
  const token = location.hash.match(/^#token=(.*)/)?.[1];
  if (token !== undefined) history.replaceState(null, "", address(""));
  try {
    if (token !== undefined) await signIn({ token });
    if (!isSignedIn()) await resume();
  } catch (error) {
    return draw(messageOf(error));
  }
  return draw();
}

function closeDialogs() {
  document.querySelectorAll("dialog").forEach((it) => it.close());
}

addEventListener("hashchange", () => {
  closeDialogs();
  scrollTo(0, 0);
  start();
});
addEventListener("refresh", () => draw());
addEventListener("signed-out", (event) => {
  closeDialogs();
  fill(byId("toasts"));
  draw(/** @type {CustomEvent<string>} */ (event).detail);
});
// Another tab has signed in or out, and has changed the cookie that this one's downloads need.
addEventListener("storage", () => location.reload());
start();
