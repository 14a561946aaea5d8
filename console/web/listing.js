// A table of files that loads as it is scrolled, with sorting and selecting.

import { pages } from "./api.js";
import { openDialog } from "./dialogs.js";
import { button, failure, fill, h, icon, loading, row, unseen } from "./dom.js";
import { count, isFolder, kindOf, shown, size, time } from "./format.js";

/** @typedef {import("./api.js").Item} Item */
/**
 * @typedef {object} Action
 * @property {string} label
 * @property {(items: Item[]) => unknown} act
 * @property {(items: Item[]) => boolean} [applies]
 * @property {boolean} [isProminent] Whether each row has a button for it.
 */
/**
 * @typedef {object} Source
 * @property {string} request
 * @property {import("./format.js").Place & {search?: string, at?: number}} body
 * @property {string} sort Empty for the order of the listing, or else a column, after a dash if it is reversed.
 * @property {(sort: string) => string} sortedAddress
 * @property {string} timeHeading
 * @property {(item: Item) => string} addressOf
 * @property {Action[]} actions
 * @property {(keepsVersions: boolean) => HTMLElement} empty
 * @property {() => void} [onFirstRows]
 */

const ROWS_AT_ONCE = 100;
/** Sorting needs every name in memory. */
const MAX_SORTED = 200_000;
const NAMES = new Intl.Collator(undefined, { numeric: true });

export class Listing {
  element = h("section", { class: "listing", "aria-label": "Contents" });
  /** @type {Set<Item>} */
  selected = new Set();
  /** @type {Map<string, Item>} */
  #items = new Map();
  /** @type {Item[]} */
  #undrawn = [];
  /** @type {Map<Item, HTMLInputElement>} */
  #boxes = new Map();
  #isComplete = false;
  #isBusy = false;
  #keepsVersions = false;
  /** @type {AsyncGenerator<import("./api.js").Page>} */
  #pages;
  #source;
  #signal;
  #rows = h("tbody");
  /** @type {HTMLInputElement} */
  #all = h("input", {
    type: "checkbox",
    "aria-label": "Select all",
    change: () => this.#select([...this.#boxes.keys()], this.#all.checked),
  });
  #bar = h("div", { class: "row selection", role: "group", "aria-label": "Selection", hidden: true });
  #end = h("div", { class: "end" });

  /**
   * @param {Source} source
   * @param {AbortSignal} signal
   */
  constructor(source, signal) {
    this.#source = source;
    this.#signal = signal;
    this.#pages = pages(source.request, source.body);
    fill(this.element, this.#end);
    const observer = new IntersectionObserver(([end]) => end.isIntersecting && this.#boxes.size && this.showMore(), {
      rootMargin: "200px",
    });
    observer.observe(this.#end);
    signal.addEventListener("abort", () => observer.disconnect());
  }

  async showMore() {
    if (this.#isBusy || (this.#isComplete && !this.#undrawn.length && this.#boxes.size)) return;
    this.#isBusy = true;
    try {
      await this.#fetch();
      this.#draw();
    } catch (error) {
      // What has been read is kept, and is not drawn twice.
      this.#pages = pages(this.#source.request, this.#source.body);
      fill(
        this.#end,
        failure(error, () => this.showMore()),
      );
    }
    this.#isBusy = false;
  }

  async #fetch() {
    const { sort, body } = this.#source;
    const words = body.search ? "Searching" : "Loading";
    const hasEnough = () => !sort && this.#undrawn.length >= (body.search || this.#boxes.size ? 1 : ROWS_AT_ONCE - 1);
    if (this.#isComplete || hasEnough()) return;
    do {
      fill(
        this.#end,
        loading(sort && this.#items.size ? `Reading ${count(this.#items.size, "name")} to sort them` : words),
      );
      /** @type {import("./api.js").Page} */
      const page = (await this.#pages.next()).value;
      this.#isComplete = page.next === null;
      this.#keepsVersions = page.keeps_versions;
      for (const item of page.items) {
        // A folder's own object is left out, except among deleted files, where it can be restored.
        if (this.#items.has(item.key) || (item.key === body.key && this.#source.request !== "list-deleted")) continue;
        this.#items.set(item.key, item);
        this.#undrawn.push(item);
      }
      if (sort && this.#items.size > MAX_SORTED)
        throw new Error(`More than ${count(MAX_SORTED, "item")} cannot be sorted. Go back, or search for fewer.`);
    } while (!this.#isComplete && !hasEnough() && !this.#signal.aborted);
    if (this.#isComplete && !this.#boxes.size) this.#undrawn.sort(order(sort || "name"));
  }

  #draw() {
    if (!this.#items.size) {
      fill(this.element, this.#source.empty(this.#keepsVersions));
      return;
    }
    if (!this.#boxes.size) {
      this.element.prepend(this.#bar, h("table", {}, h("thead", {}, this.#headings()), this.#rows));
      this.#source.onFirstRows?.();
    }
    const hadFocus = this.#end.contains(document.activeElement);
    const rows = this.#undrawn.splice(0, ROWS_AT_ONCE).map((item) => this.#row(item));
    this.#rows.append(...rows);
    const hasMore = this.#undrawn.length > 0 || !this.#isComplete;
    fill(this.#end, hasMore ? button("Show more", () => this.showMore()) : h("p", {}, count(this.#items.size, "item")));
    if (hadFocus) rows[0]?.querySelector("a")?.focus();
    this.#select([], false);
  }

  #headings() {
    const { sort, sortedAddress, timeHeading } = this.#source;
    const current = sort || "name";
    const column = (/** @type {string[]} */ [name, label, first]) => {
      const direction = current === name ? "ascending" : current === `-${name}` && "descending";
      const next = direction ? (current === name ? `-${name}` : name) : first;
      return h(
        "th",
        { scope: "col", class: name, "aria-sort": direction },
        h("a", { href: sortedAddress(next) }, label),
      );
    };
    const columns = [
      ["name", "Name", "name"],
      ["size", "Size", "-size"],
      ["written", timeHeading, "-written"],
    ];
    return h(
      "tr",
      {},
      h("th", { class: "check" }, h("label", {}, this.#all, unseen("Select all"))),
      columns.map(column),
      h("th", { class: "actions" }, unseen("Actions")),
    );
  }

  /** @param {Item} item */
  #row(item) {
    const { body, addressOf } = this.#source;
    const name = item.key === body.key ? "(this folder)" : shown(item.key.slice(body.key.length).replace(/\/$/, ""));
    /** @type {HTMLInputElement} */
    const box = h("input", {
      type: "checkbox",
      "aria-label": `Select ${name}`,
      change: () => this.#select([item], box.checked),
    });
    this.#boxes.set(item, box);
    const actions = this.#actionsFor([item]);
    const prominent = actions
      .filter((it) => it.isProminent)
      .map(({ label, act }) => button(label, () => act([item]), { "aria-label": `${label} ${name}` }));
    const more = button(icon("more"), () => offer(name, actions, item), {
      class: "plain",
      "aria-label": `Actions for ${name}`,
    });
    const picture = icon(isFolder(item.key) ? "folder" : kindOf(item.type));
    return h(
      "tr",
      {},
      h("td", { class: "check" }, h("label", {}, box)),
      h(
        "td",
        { class: "name" },
        h("a", { href: addressOf(item) }, picture, h("bdi", {}, name), isFolder(item.key) && unseen(" (folder)")),
      ),
      h("td", { class: "size" }, item.size !== undefined && !isFolder(item.key) && size(item.size)),
      h("td", { class: "written" }, item.written !== undefined && time(item.written)),
      h("td", { class: "actions" }, prominent, actions.length > prominent.length && more),
    );
  }

  /** @param {Item[]} items */
  #actionsFor(items) {
    return this.#source.actions.filter((it) => it.applies?.(items) ?? true);
  }

  /**
   * @param {Item[]} items
   * @param {boolean} isSelected
   */
  #select(items, isSelected) {
    for (const item of items) {
      this.selected[isSelected ? "add" : "delete"](item);
      /** @type {HTMLInputElement} */ (this.#boxes.get(item)).checked = isSelected;
    }
    const chosen = [...this.selected];
    this.#all.checked = chosen.length === this.#boxes.size;
    this.#all.indeterminate = chosen.length > 0 && !this.#all.checked;
    this.#bar.hidden = !chosen.length;
    const isPart = this.#all.checked && (this.#undrawn.length > 0 || !this.#isComplete);
    const said = `${chosen.length.toLocaleString()} selected${isPart ? ", of those shown so far" : ""}`;
    fill(
      this.#bar,
      chosen.length > 0 && [
        h("b", {}, said),
        ...this.#actionsFor(chosen).map(({ label, act }) => button(label, () => act(chosen))),
      ],
    );
  }
}

/**
 * Folders come first, whatever the column.
 * @param {string} sort
 * @returns {(one: Item, other: Item) => number}
 */
function order(sort) {
  const sign = sort.startsWith("-") ? -1 : 1;
  const figure = (/** @type {Item} */ item) =>
    (sort.endsWith("size") ? item.size : sort.endsWith("written") ? item.written : 0) ?? 0;
  return (one, other) =>
    Number(isFolder(other.key)) - Number(isFolder(one.key)) ||
    sign * (figure(one) - figure(other) || NAMES.compare(one.key, other.key));
}

/**
 * @param {string} name
 * @param {Action[]} actions
 * @param {Item} item
 */
function offer(name, actions, item) {
  const entry = (/** @type {Action} */ { label, act }) => {
    const choose = () => {
      dialog.close();
      return act([item]);
    };
    return h("li", {}, button(label, choose, { class: "plain" }));
  };
  const dialog = openDialog(
    name,
    h("ul", { class: "menu" }, actions.map(entry)),
    row(button("Cancel", () => dialog.close())),
  );
  dialog.classList.add("narrow");
}
