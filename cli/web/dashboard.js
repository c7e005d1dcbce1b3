// The dashboard polls the node, and redraws what has changed.
/** @import { Copies, NodeStatus, Ring, Verdict } from "./common/types.js" */
import { badge, byId, element, fill, isolated, note, whenChanged } from "./common/dom.js";
import { LEVELS, copiesBadge, count, dateOf, joined, size } from "./common/format.js";
import { ringView } from "./common/ring.js";

/**
 * @typedef {{kind: string, title: string, id: string | null, version: number | null, bytes: number | null,
 *   version_link: string | null, health: Copies | null}} Kept
 * @typedef {{health: Verdict, node: NodeStatus, ring: Ring | null, kept: Kept[], kept_total: number}} Answer
 */

const POLL_MS = 1500;
const PAGE_LEN = 50;

/** @type {(id: string, text: string) => unknown} */
const setText = (id, text) => fill(byId(id), text);

/** @type {(mood: string, text: string) => void} */
function showState(mood, text) {
  byId("state").className = `badge ${mood}`;
  setText("state", text);
  document.title = `${text} · chordfs`;
}

const showReasons = whenChanged((/** @type {Pick<Verdict, "reasons" | "hints">} */ { reasons, hints }) => {
  const rows = reasons.map(({ level, message, advice, since }) => {
    const text = element("div", "grow", element("bdi", "sentence", message), note(`Since ${dateOf(since)}. ${advice}.`));
    return element("li", {}, text, badge(LEVELS[level][0], level.replace("_", " ")));
  });
  fill(byId("reasons"), ...rows, ...hints.map((hint) => element("li", "note", element("bdi", "grow", hint))));
  byId("health").hidden = reasons.length + hints.length === 0;
});

/** @type {{node: NodeStatus, now: number} | undefined} */
let previous;
/** @param {NodeStatus} node */
function showNode(node) {
  const now = performance.now();
  setText("peer", node.peer_id);
  setText("disk", size(node.disk_bytes));
  setText("disk-note", `of ${size(node.quota)}, ${count(node.blocks, "block")}`);
  byId("disk-meter").setAttribute("value", `${node.disk_bytes / node.quota}`);
  for (const way of /** @type {const} */ (["sent", "received"])) {
    const total = node[`${way}_bytes`];
    if (previous) {
      const moved = Math.max(0, total - previous.node[`${way}_bytes`]);
      setText(way, `${size((moved * 1000) / (now - previous.now))}/s`);
    }
    const relayed = node.relayed_bytes ? `, ${size(node.relayed_bytes)} relayed` : "";
    setText(`${way}-note`, `${size(total)} since the start${relayed}`);
  }
  setText("repairs", node.pending_repairs.toLocaleString("en"));
  setText("repairs-note", repairsNote(node));
  previous = { node, now };
}

/** @param {NodeStatus} node */
function repairsNote(node) {
  if (node.repair_stalled_seconds) return `no progress for ${count(Math.floor(node.repair_stalled_seconds / 60), "minute")}`;
  if (node.unplaced_items) return `no room for copies of ${count(node.unplaced_items, "block")}`;
  return node.awaited_hosts ? `waiting for ${count(node.awaited_hosts, "absent host")}` : "waiting for no host";
}

const showRing = whenChanged((/** @type {[Ring, string]} */ [ring, own]) => fill(byId("ring"), ringView(ring, own)));

/** @param {string} link */
function copyButton(link) {
  const button = element("button", "", "Copy link");
  button.onclick = async () => {
    try {
      await navigator.clipboard.writeText(link);
      button.textContent = "Copied";
      setTimeout(() => (button.textContent = "Copy link"), POLL_MS);
    } catch {
      // Browsers keep the clipboard from a page on plain HTTP, unless it is local.
      prompt("Copy the link", link);
    }
  };
  return button;
}

const showKept = whenChanged((/** @type {Kept[]} */ kept) => {
  const rows = kept.map(({ kind, title, id, version, bytes, version_link: link, health }) => {
    const facts = note(joined(kind, bytes !== null && size(bytes), id?.slice(0, 12) ?? "fetching"));
    const name = element("div", "grow", isolated(title || "(no name)"), version !== null && `@${version}`, facts);
    return element("li", {}, name, copiesBadge(health), link ? copyButton(link) : element("span", "note", "encrypted"));
  });
  fill(byId("kept"), ...rows);
  byId("nothing-kept").hidden = kept.length > 0;
});

let offset = 0;
/** @param {number} total */
function showPager(total) {
  byId("pager").hidden = total <= PAGE_LEN;
  setText("page", `${(offset + 1).toLocaleString("en")} to ${Math.min(offset + PAGE_LEN, total).toLocaleString("en")} of ${total.toLocaleString("en")}`);
  byId("previous").toggleAttribute("disabled", offset === 0);
  byId("next").toggleAttribute("disabled", offset + PAGE_LEN >= total);
}

/** When the node last answered, in Unix seconds. */
let answeredAt = 0;
async function refresh() {
  const asked = offset;
  try {
    const response = await fetch(`api/status?offset=${asked}&limit=${PAGE_LEN}`, { signal: AbortSignal.timeout(5000) });
    /** @type {Answer} */
    const { health, node, ring, kept, kept_total: total } = await response.json();
    if (asked !== offset) return;
    // The list has shrunk under the last page.
    if (offset >= total) offset = Math.max(0, Math.ceil(total / PAGE_LEN) - 1) * PAGE_LEN;
    showNode(node);
    const [mood, words] = LEVELS[health.level];
    showState(mood, words);
    showReasons({ reasons: health.reasons, hints: health.hints });
    if (ring) showRing([ring, node.peer_id]);
    if (asked === offset) showKept(kept);
    showPager(total);
    answeredAt = Date.now() / 1000;
    showStale(false);
  } catch {
    showState("bad", "The node does not answer");
    showStale(true);
  }
}

/** Old figures must not pass for live ones. @param {boolean} isStale */
function showStale(isStale) {
  document.body.classList.toggle("stale", isStale);
  byId("stale").hidden = !isStale;
  if (!isStale) return;
  const shown = answeredAt ? ` What is shown is from ${dateOf(answeredAt)}.` : "";
  setText("stale", `The node has stopped or cannot be reached, so its health is unknown.${shown}`);
  ["sent", "received"].forEach((way) => setText(way, "–"));
  previous = undefined;
}

for (const [id, step] of Object.entries({ previous: -PAGE_LEN, next: PAGE_LEN })) {
  byId(id).onclick = () => {
    offset = Math.max(0, offset + step);
    void refresh();
  };
}

async function poll() {
  await refresh();
  setTimeout(poll, POLL_MS);
}
void poll();
