// Whether friends can reach this machine, in plain words.
/** @import { State } from "./types.js" */
import { element, fill, note, whenChanged } from "../common/dom.js";
import { follow, post, refresh } from "./api.js";
import { card, paragraph, sentence } from "./controls.js";
import { button } from "./dialogs.js";

/** @param {number | null} port */
const byHand = (port) =>
  `You can also forward TCP and UDP port ${port} to this machine in your router, and enter your public address under Settings. ` +
  "It is enough if one member of the group can be reached.";

/** The colour, the verdict, and what it means. @type {(state: State) => [string, string, string]} */
function judge({ node, audience }) {
  if (!node) return ["", "It is not known yet whether friends can reach this machine.", "The node is not answering right now."];
  if (node.reach === "none") {
    return ["bad", "Friends cannot reach this machine.", "You can share and fetch, but this machine keeps no copies for the group."];
  }
  if (audience === "machine") {
    return ["warn", "Only programs on this machine can reach it.", "To change that, empty “Listen for other members at” under Settings."];
  }
  if (audience === "network") {
    return ["warn", "Only people on your own network can reach this machine.", "Invites and links will not work for friends elsewhere."];
  }
  if (node.reach === "relayed") return ["good", "Friends can reach this machine.", "Another member's machine passes them on to it."];
  if (node.neighbours > 0) return ["good", "Friends can reach this machine.", "Other members are connected to it."];
  return ["", "Friends can probably reach this machine.", "It has a public address. Whether a firewall is in the way shows when the first friend joins."];
}

async function askRouter() {
  await post("settings", { name: "port-map", values: ["on"] });
  await refresh();
}

/** @param {AbortSignal} signal */
export function reachCard(signal) {
  const box = element("div", "stack");
  const draw = whenChanged((/** @type {{words: string[], isShut: boolean, hasAsked: boolean, refusal?: string | null, port: number | null}} */ facts) => {
    const { words: [mood, verdict, meaning], isShut, hasAsked, refusal, port } = facts;
    fill(
      box,
      paragraph(element("strong", mood, verdict), ` ${meaning}`),
      isShut && !hasAsked && button("Ask my router to let friends in", askRouter, { class: "primary" }),
      isShut && refusal && sentence(`your router has not opened a port: ${refusal}. Turn on UPnP in its settings, and chordfs will ask again`),
      isShut && note(byHand(port)),
    );
  });
  follow(signal, (state) => {
    const isShut = state.node?.reach === "none" || state.audience === "network";
    draw({ words: judge(state), isShut, hasAsked: state.maps_port, refusal: state.node?.port_map_error, port: state.port });
  });
  return card("Can friends reach this machine?", box);
}
