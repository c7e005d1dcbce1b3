// Polls the node and redraws. Whatever users or peers wrote goes in as text, never as markup.
"use strict";

const POLL_MS = 1500;
const byId = (id) => document.getElementById(id);
const setText = (id, text) => (byId(id).textContent = text);
const count = (number, word) => `${number.toLocaleString("en")} ${word}${number === 1 ? "" : "s"}`;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

function showState(mood, text) {
  byId("state").className = `badge ${mood}`;
  setText("state", text);
}

let previous;
function showNode(node) {
  const now = performance.now();
  setText("peer", node.peer_id);
  setText("disk", size(node.disk_bytes));
  setText("disk-note", `of ${size(node.quota)}, ${count(node.blocks, "block")}`);
  byId("disk-meter").value = node.disk_bytes / node.quota;
  for (const way of ["sent", "received"]) {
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

function repairsNote(node) {
  if (node.repair_stalled_seconds) return `no progress for ${count(Math.floor(node.repair_stalled_seconds / 60), "minute")}`;
  if (node.unplaced_items) return `no room for copies of ${count(node.unplaced_items, "block")}`;
  return node.awaited_hosts ? `waiting for ${count(node.awaited_hosts, "absent host")}` : "no host is absent";
}

function showRing({ members, positions, away, room_bytes: room }, own) {
  // The golden angle keeps any number of hues apart.
  const colours = new Map(members.map((member, at) => [member.peer_id, `oklch(68% 0.14 ${250 + at * 137.5})`]));
  const fraction = (position) => parseInt(position.id.slice(0, 8), 16) / 2 ** 32;
  const arcs = positions.map((position, at) => {
    const start = fraction(positions.at(at - 1));
    const length = (fraction(position) - start + 1) % 1 || 1;
    const arc = document.createElementNS("http://www.w3.org/2000/svg", "circle");
    const attributes = {
      r: 88,
      pathLength: 1000,
      class: position.peer_id === own ? "own" : "",
      stroke: colours.get(position.peer_id),
      "stroke-dasharray": `${Math.max(length * 1000 - 2, length * 500)} 1000`,
      transform: `rotate(${start * 360 - 90})`,
    };
    Object.entries(attributes).forEach(([name, value]) => arc.setAttribute(name, value));
    return arc;
  });
  byId("arcs").replaceChildren(...arcs);
  setText("host-count", members.length);
  setText("host-word", members.length === 1 ? "host" : "hosts");
  const rows = members.map((member) => {
    const swatch = element("span", "swatch");
    swatch.style.background = colours.get(member.peer_id);
    const place = member.reach === "relayed" ? "behind NAT" : member.addrs[0];
    const use = member.quota === null ? "" : `${size(member.stored_bytes)} of ${size(member.quota)}`;
    const name = hostName(member, member.peer_id === own, [place, member.version, use]);
    return element("li", "", swatch, name, `${(member.share * 100).toFixed(1)}%`);
  });
  const absent = away.map((host) => {
    const since = host.since === null ? "" : `since ${new Date(host.since * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" })}`;
    return element("li", "", element("span", "swatch"), hostName(host, false, [since]), element("span", "badge warn", "away"));
  });
  byId("members").replaceChildren(...rows, ...absent);
  setText("room", room === null ? "" : `Room for ${size(room)} more, with all its copies.`);
}

// A label is set apart, so that its direction of writing cannot reorder what stands beside it.
function hostName(host, isOwn, facts) {
  const id = `…${host.peer_id.slice(-12)}`;
  const name = element("div", "grow", element("bdi", "", host.label ?? id), isOwn ? element("strong", "", " this node") : "");
  name.append(element("p", "note", [host.label && id, ...facts].filter(Boolean).join(" · ")));
  return name;
}

function healthBadge(health) {
  if (!health) return element("span", "badge", "counting…");
  const { min_copies: copies, wanted_copies: wanted } = health;
  if (copies === 0) return element("span", "badge bad", "parts missing");
  return element("span", `badge ${copies < wanted ? "warn" : "good"}`, `${copies} of ${wanted} copies`);
}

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

function showKept(kept) {
  const rows = kept.map((item) => {
    const title = element("div", "grow", (item.title || "(no name)") + (item.version ? `@${item.version}` : ""));
    const facts = [item.kind, item.bytes === null ? "" : size(item.bytes), item.id?.slice(0, 12) ?? "fetching"];
    title.append(element("p", "note", facts.filter(Boolean).join(" · ")));
    return element("li", "", title, healthBadge(item.health), item.link ? copyButton(item.link) : element("span", "note", "encrypted"));
  });
  byId("kept").replaceChildren(...rows);
  byId("nothing-kept").hidden = kept.length > 0;
}

// Redrawing only what has changed keeps focus, selections and scrolling.
const drawn = new Map();
function whenChanged(name, data, draw) {
  const text = JSON.stringify(data);
  if (drawn.get(name) !== text) draw();
  drawn.set(name, text);
}

async function poll() {
  try {
    const response = await fetch("api/status", { signal: AbortSignal.timeout(5000) });
    const { node, ring, kept } = await response.json();
    showNode(node);
    if (ring) whenChanged("ring", ring, () => showRing(ring, node.peer_id));
    whenChanged("kept", kept, () => showKept(kept));
    if (node.reach === "none") showState("warn", "Other members cannot reach this node");
    else if (!ring) showState("warn", "Looking for the ring");
    else if (!ring.consistent) showState("warn", "The ring is healing");
    else showState("good", "The ring is whole");
  } catch {
    showState("bad", "The node does not answer");
  }
  setTimeout(poll, POLL_MS);
}
poll();
