// The network: whether the data is safe, what to do about each problem, and then the details.

import { call } from "./api.js";
import { button, fill, h, loading, messageOf, prose, row, table } from "./dom.js";
import { sentence, size } from "./format.js";
import { evict, invite, label, upgrade } from "./operate.js";
import { heading } from "./routes.js";

/** @typedef {{id: string, called: string, name: string | null, site: string | null, up: boolean, state: string, reach: string | null, used_bytes: number | null, free_bytes: number | null}} Member */
/** @typedef {{name: string, nodes: number, nodes_up: number, free_bytes: number, items_at_risk: number, can_stop_writes: boolean}} Site */
/**
 * @typedef {object} Report
 * @property {string} tone
 * @property {string} sentence
 * @property {{tone: string, what: string, advice: string, action: string | null}[]} problems
 * @property {string | null} repair_time
 * @property {string} overview
 * @property {string} details
 * @property {Member[]} nodes
 * @property {Site[]} sites
 * @property {boolean} can_operate
 * @property {boolean} is_closed Whether no other machine could join.
 */

const REFRESH_MILLIS = 5000;
const REACH = new Map([
  ["direct", "Direct"],
  ["punched", "Through its router"],
  ["relayed", "Through a relay"],
]);
/** The server makes the status page's parts, and escapes all text in them. Nothing else is ever parsed as markup. */
const trusted = /** @type {any} */ (window).trustedTypes?.createPolicy("status", {
  createHTML: (/** @type {string} */ html) => html,
});

/** @param {string} html */
function statusPart(html) {
  const part = h("div");
  part.innerHTML = trusted?.createHTML(html) ?? html;
  return part;
}

/** @param {import("./routes.js").View} view */
export async function networkView({ main, signal }) {
  const title = row(heading("Network"));
  const verdict = h("div", { role: "status" }, loading("Asking every node"));
  const [problems, overview, sites, nodes, clusters] = Array.from({ length: 5 }, () => h("div"));
  fill(main, title, verdict);
  /** @type {Report} */
  let report = await call("network");
  if (report.can_operate) title.append(button("Invite", () => invite(report), { class: "primary" }));
  main.append(
    problems,
    overview,
    sites,
    nodes,
    h("details", {}, h("summary", {}, "Clusters and suspicions"), clusters),
  );
  const draw = () => {
    update(verdict, h("p", { class: `warning verdict ${report.tone}` }, report.sentence));
    update(problems, problemList(report));
    const cards = statusPart(report.overview);
    update(clusters, h("div", {}, cards.querySelector("figure"), statusPart(report.details)));
    update(overview, cards);
    update(sites, siteTable(report));
    update(nodes, nodeTable(report));
  };
  const poll = async () => {
    if (signal.aborted) return;
    try {
      if (!document.hidden) {
        report = await call("network");
        draw();
      }
    } catch (error) {
      update(
        verdict,
        h("p", { class: "warning verdict bad" }, prose(`What follows may be out of date. ${messageOf(error)}`)),
      );
    }
    setTimeout(poll, REFRESH_MILLIS);
  };
  draw();
  setTimeout(poll, REFRESH_MILLIS);
}

/**
 * Replaces a part only if it has changed, and keeps the keyboard's place in it.
 * @param {HTMLElement} part
 * @param {HTMLElement} content
 */
function update(part, content) {
  if (part.firstChild?.isEqualNode(content)) return;
  const stops = () => [...part.querySelectorAll("button, [tabindex]")];
  const focused = stops().findIndex((it) => it === document.activeElement);
  fill(part, content);
  /** @type {HTMLElement | undefined} */ (stops()[focused])?.focus({ preventScroll: true });
}

/** @param {Report} report */
function problemList(report) {
  const silent = report.nodes.filter((it) => !it.up);
  const buttons = new Map([
    ["invite", () => button("Add a machine", () => invite(report))],
    ["upgrade", () => button("Upgrade", upgrade)],
    ["remove-silent", () => button(silent.length > 1 ? "Remove them" : "Remove it", () => evict(silent))],
  ]);
  const entry = (/** @type {Report["problems"][0]} */ { tone, what, advice, action }) =>
    h(
      "section",
      { class: `setting card ${tone}` },
      h("div", {}, h("h2", {}, what), h("p", {}, prose(sentence(advice)))),
      report.can_operate && buttons.get(action ?? "")?.(),
    );
  const repair = report.repair_time && {
    tone: "warn",
    what: "Some data needs repair",
    advice: report.repair_time,
    action: null,
  };
  return h("div", {}, report.problems.map(entry), repair && entry(repair));
}

/** @param {Report} report */
function siteTable({ sites }) {
  const loss = (/** @type {Site} */ site) =>
    site.items_at_risk
      ? "Some data is lost"
      : site.can_stop_writes
        ? "No data is lost, but writes stop"
        : "Nothing is lost";
  const line = (/** @type {Site} */ site) => [
    h("b", {}, site.name),
    `${site.nodes_up} of ${site.nodes} up`,
    size(site.free_bytes),
    loss(site),
    "",
  ];
  return sites.length
    ? h(
        "section",
        { class: "wide" },
        h("h2", {}, "Sites"),
        table(["Site", "Nodes", "Free", "If it is lost"], sites.map(line)),
      )
    : h("div");
}

/** @param {Report} report */
function nodeTable({ nodes, can_operate: canOperate }) {
  const line = (/** @type {Member} */ node) => [
    h("b", { title: node.id }, node.called),
    node.site ?? "None",
    h("span", { class: node.up ? "state good" : "state bad" }, sentence(node.state).slice(0, -1)),
    disk(node),
    REACH.get(node.reach ?? "") ?? "Unknown",
    canOperate &&
      row(
        button("Label", () => label(node), { "aria-label": `Label ${node.called}` }),
        button("Remove", () => evict([node]), { "aria-label": `Remove ${node.called}` }),
      ),
  ];
  const advice =
    !canOperate && h("p", {}, "Nodes are added and removed from the home that has the network's admission key.");
  const sorted = nodes.toSorted((one, other) => one.called.localeCompare(other.called, undefined, { numeric: true }));
  return h(
    "section",
    { class: "wide" },
    h("h2", {}, "Nodes"),
    table(["Node", "Site", "State", "Disk", "Reached"], sorted.map(line)),
    advice,
  );
}

/** @param {Member} node */
function disk({ used_bytes: used, free_bytes: free }) {
  return used === null ? "Unknown" : `${size(used)} used${free === null ? "" : `, ${size(free)} free`}`;
}
