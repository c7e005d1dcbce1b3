// The verdict on health, with its reasons and what to do about them.
/** @import { Child } from "../common/dom.js" */
/** @import { Verdict } from "../common/types.js" */
/** @import { Screen } from "./types.js" */
import { badge, element, fill, note, whenChanged } from "../common/dom.js";
import { LEVELS, count, dateOf, size } from "../common/format.js";
import { follow, post, refresh } from "./api.js";
import { card, heading, line, linkTo, paragraph, sentence, tell } from "./controls.js";
import { button } from "./dialogs.js";
import { reachCard } from "./reach.js";

const MACHINES = ["group", "See the machines"];
const LIBRARY = ["library", "Open the library"];
/** For a kind of problem, what to do in the app, and the screen to do it on. @type {Record<string, string[]>} */
const REMEDIES = {
  copies: ["Copies are made again once enough machines are on and have room. If parts stay missing, share the files again.", ...MACHINES],
  hosts: ["Ask its owner to start chordfs. If it is gone for good, stop waiting for it.", ...MACHINES],
  disk: ["Allow more space, free unused space below, or make room on the disk.", "settings", "Change the space"],
  lease: ["Leave chordfs running, so that it can tell the other machines to keep this.", ...LIBRARY],
  mirror: ["This machine keeps trying. If you no longer want the copy, open it and stop keeping it.", ...LIBRARY],
  watch: ["Its last version is still kept. Put the folder back, or open it and stop watching.", ...LIBRARY],
};

/** @type {(problem: {kind: string, message: string, advice: string}, since?: number) => Child[]} */
function explain({ kind, message, advice }, since) {
  // The node's own advice is for a terminal where it names a command.
  const [remedy, screen, label] = REMEDIES[kind] ?? [];
  const isForTerminal = remedy !== undefined && /`chordfs |--/.test(advice);
  const text = element(
    "div",
    "grow",
    sentence(message.replace(/ \(12D3Koo\w+\)/g, "")),
    sentence(isForTerminal ? remedy : advice, "note"),
    since !== undefined && note(`Since ${dateOf(since)}.`),
    isForTerminal && element("details", "note", element("summary", {}, "In a terminal"), sentence(advice)),
  );
  return [text, screen && linkTo(screen, {}, "button", label)];
}

/** A machine that is away comes first, because it causes most other reasons. A name's versions share one. @param {Verdict["reasons"]} reasons */
function inOrder(reasons) {
  const byMessage = Map.groupBy(reasons, ({ message }) => message.replace(/@\d+`/, "`"));
  const merged = [...byMessage].map(([message, alike]) => (alike.length > 1 ? { ...alike[0], message: `${message}, in ${alike.length} versions` } : alike[0]));
  return merged.toSorted((a, b) => Number(b.kind === "hosts") - Number(a.kind === "hosts"));
}

/** @param {string} hint */
const hintRow = (hint) => element("li", {}, sentence(hint, "note grow"));

/** @param {Screen} screen */
export function healthScreen({ signal }) {
  const [verdict, findings, usage] = [card(null), element("ul", "rows"), element("div", "stack")];
  const showVerdict = whenChanged((/** @type {Omit<Verdict, "checked_at"> | undefined} */ health) => {
    const [mood, words] = LEVELS[health?.level ?? "unknown"];
    const reasons = inOrder(health?.reasons ?? []).map((one) => element("li", {}, badge(LEVELS[one.level][0], one.level.replace("_", " ")), ...explain(one, one.since)));
    fill(
      verdict,
      element("h2", mood, words),
      health?.level === "ok" && paragraph("The last count found nothing wrong with what you have shared or keep here."),
      !health && paragraph("The node is not answering, so nothing can be said. This page updates once it does."),
      element("ul", "rows", ...reasons, ...(health?.hints ?? []).map(hintRow)),
    );
  });
  follow(signal, ({ node }) => {
    showVerdict(node ? { level: node.health.level, reasons: node.health.reasons, hints: node.health.hints } : undefined);
    if (!node) return void fill(usage, note("The node is not answering."));
    fill(
      usage,
      element("meter", { value: node.disk_bytes / node.quota, high: 0.9, optimum: 0, "aria-label": "Space used" }),
      paragraph(`The group's files take ${size(node.disk_bytes)} of the ${size(node.quota)} that you allow.`),
      note(`Since it started, the node has sent ${size(node.sent_bytes)} and received ${size(node.received_bytes)}. Waiting for repair: ${count(node.pending_repairs, "piece")}.`),
    );
  });
  async function examine() {
    /** @type {{problems: {kind: string, message: string, advice: string}[], hints: string[]}} */
    const { problems, hints } = await post("doctor");
    fill(findings, ...problems.map((one) => element("li", {}, ...explain(one))), ...hints.map(hintRow));
    tell(problems.length ? `The check has found ${count(problems.length, "problem")}.` : "The check has found no problem.");
    await refresh();
  }
  async function freeSpace() {
    /** @type {{freed_bytes: number}} */
    const { freed_bytes: freed } = await post("gc");
    tell(freed ? `${size(freed)} were freed.` : "Nothing could be freed, because everything here is still wanted.");
  }
  return [
    heading("Health"),
    verdict,
    reachCard(signal),
    card("This machine", usage, line(button("Check everything now", examine), button("Free unused space", freeSpace)), findings),
  ];
}
