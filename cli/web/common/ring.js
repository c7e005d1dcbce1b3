// The ring as a picture, beside the list of its hosts.
/** @import { Child } from "./dom.js" */
/** @import { Host, Named, Ring } from "./types.js" */
import { badge, element, isolated, note, svgElement } from "./dom.js";
import { dateOf, joined, size } from "./format.js";

/**
 * @param {Ring} ring
 * @param {string | undefined} own This node's peer id.
 * @param {(host: Named) => Child} [actionFor] What can be done about a host that is away.
 */
export function ringView(ring, own, actionFor) {
  const { members, away, room_bytes: room } = ring;
  const absent = away.map((host) => {
    const since = host.since !== null && `since ${dateOf(host.since)}`;
    return element("li", {}, swatch(host), nameOf(host, false, since), badge("warn", "away"), actionFor?.(host));
  });
  const hosts = element("ul", { class: "rows", "aria-label": "Hosts" }, ...absent, ...members.map((host) => rowOf(host, own)));
  const copies = members.length === 1 ? "one copy" : "the copies that these hosts can keep";
  return element(
    "div",
    {},
    element("div", "ring", picture(ring, own), hosts),
    room !== null && note(`Room for about ${size(room)} more in large files, with ${copies}.`),
  );
}

const HUES = 8;
/** A host keeps its colour while the page is open. @type {Map<string, number>} */
const slots = new Map();

/** The id chooses one of a few distinct colours, or the next free one if another host has that. @param {string} id */
function colourOf(id) {
  let slot = slots.get(id) ?? [...id].reduce((sum, letter) => sum + letter.charCodeAt(0), 0) % HUES;
  while (!slots.has(id) && [...slots.values()].includes(slot)) slot = slots.size < HUES ? (slot + 1) % HUES : slot + HUES;
  slots.set(id, slot);
  const round = Math.floor(slot / HUES);
  return `oklch(${[68, 52, 84][round % 3]}% 0.14 ${(slot * 360) / HUES + round * 17 + 25})`;
}

/** @param {Named} host */
function swatch(host) {
  const made = element("span", "swatch");
  made.style.background = colourOf(host.peer_id);
  return made;
}

/** @type {(ring: Ring, own: string | undefined) => SVGElement} */
function picture({ members, positions, away }, own) {
  /** @param {{id: string}} position */
  const fraction = (position) => parseInt(position.id.slice(0, 8), 16) / 2 ** 32;
  const arcs = positions.map((position, at) => {
    const start = fraction(positions.at(at - 1) ?? position);
    const length = (fraction(position) - start + 1) % 1 || 1;
    return svgElement("circle", {
      r: 88,
      pathLength: 1000,
      class: position.peer_id === own && "own",
      stroke: colourOf(position.peer_id),
      "stroke-dasharray": `${Math.max(length * 1000 - 2, length * 500)} 1000`,
      transform: `rotate(${start * 360 - 90})`,
    });
  });
  return svgElement(
    "svg",
    { viewBox: "-110 -110 220 220", role: "img", "aria-label": "The parts of the ring that each host looks after" },
    ...arcs,
    svgElement("text", { class: "host-count", y: 6 }, `${members.length}`),
    svgElement("text", { y: 24 }, (members.length === 1 ? "host" : "hosts") + (away.length ? `, ${away.length} away` : "")),
  );
}

/** @type {(host: Host, own: string | undefined) => HTMLElement} */
function rowOf(host, own) {
  const place = host.reach === "relayed" ? "behind a router" : host.addrs[0];
  const name = nameOf(host, host.peer_id === own, place, host.version, `looks after ${(host.share * 100).toFixed(0)}% of the ring`);
  if (!host.quota) return element("li", {}, swatch(host), name);
  const stored = host.stored_bytes ?? 0;
  const meter = element("meter", { value: stored / host.quota, high: 0.9, optimum: 0, "aria-label": "Space used" });
  return element("li", {}, swatch(host), name, element("div", "fullness", meter, note(`${size(stored)} of ${size(host.quota)}`)));
}

/** @type {(host: Named, isOwn: boolean, ...facts: unknown[]) => HTMLElement} */
function nameOf(host, isOwn, ...facts) {
  const id = `…${host.peer_id.slice(-8)}`;
  const mark = isOwn && element("strong", {}, " (this machine)");
  return element("div", "grow", isolated(host.label ?? id), mark, note(joined(host.label && id, ...facts)));
}
