// What takes the admission key: inviting, labelling, evicting and upgrading.

import { call } from "./api.js";
import { ask, choice, confirmation, field, tell, warning } from "./dialogs.js";
import { copyable, h, prose, toast } from "./dom.js";
import { refresh } from "./routes.js";

/** @typedef {import("./network.js").Member} Member */

/** @param {{name?: string | null, site?: string | null}} labels */
function labelFields({ name, site }) {
  return [
    field("Name", { name: "name", value: name }, "Like attic-nas"),
    field("Site", { name: "site", value: site }, "The building that it is in, like home. Data is spread over sites"),
  ];
}

/** @param {import("./network.js").Report} report */
export async function invite({ is_closed: isClosed }) {
  const steps =
    "Other machines cannot reach this network yet. Stop the console, run `datacube serve --listen ADDRESS:7440` with this computer's address, and start the console again beside it. An invitation made before that works only on this computer.";
  const content = [
    isClosed && h("p", { class: "warning warn" }, prose(steps)),
    choice(
      "Invite",
      "guest",
      [
        ["node", "A machine that adds its disk"],
        ["owner", "A person who only stores files", "They get a key and files of their own, and have no name or site."],
      ],
      "node",
    ),
    ...labelFields({}),
  ];
  const commands = await ask({ title: "Invite", action: "Make an invitation" }, content, async (value) => {
    const isForOwner = value("guest") === "owner";
    const { token } = await call("invite", { name: value("name"), site: value("site"), is_for_owner: isForOwner });
    return `datacube join ${token}\ndatacube ${isForOwner ? "console" : "serve"}`;
  });
  if (commands)
    tell(
      "Invitation",
      h("p", {}, "Run this on the other machine. It works once, within a day."),
      copyable("Commands", commands),
    );
}

/** @param {Member} node */
export async function label(node) {
  const words = { title: `Label ${node.called}`, action: "Save" };
  if (
    await ask(words, labelFields(node), (value) =>
      call("label", { node: node.id, name: value("name"), site: value("site") }),
    )
  )
    refresh();
}

/** @param {Member[]} nodes */
export async function evict(nodes) {
  const names = nodes.map((it) => it.called).join(", ");
  const areDead = nodes.every((it) => !it.up);
  const advice = areDead
    ? "Do this only for a machine that is gone for good. One that is just switched off needs nothing."
    : "This node is running. `datacube leave` on that machine is safer, since it hands its data over first.";
  const content = [
    warning("This cannot be undone. The data is rebuilt from the other nodes."),
    h("p", {}, prose(advice)),
    confirmation(nodes.length > 1 ? "remove" : names),
  ];
  const words = { title: `Remove ${names}?`, action: "Remove", isDangerous: true };
  if (await ask(words, content, () => call("evict", { nodes: nodes.map((it) => it.id), are_dead: areDead }))) {
    toast(`Removed ${names}.`);
    refresh();
  }
}

export async function upgrade() {
  const content = [warning("This cannot be undone. Afterwards, a node that runs an older release counts as down.")];
  if (
    await ask({ title: "Upgrade the network?", action: "Upgrade", isDangerous: true }, content, () => call("upgrade"))
  ) {
    toast("Upgraded the network.");
    refresh();
  }
}
