// The transfers, with their progress.
/** @import { Child } from "../common/dom.js" */
/** @import { Job, Screen, Shared } from "./types.js" */
/** @import { Upload } from "./upload.js" */
import { element, fill, isolated, note, whenChanged } from "../common/dom.js";
import { count, duration, joined, size } from "../common/format.js";
import { follow, post, refresh, state } from "./api.js";
import { card, heading, keepingFocus, line, linkTo, paragraph, sentence } from "./controls.js";
import { button, confirmed, show } from "./dialogs.js";
import { waysToShare } from "./links.js";
import { uploads } from "./upload.js";

const TICK_MS = 500;
/** The speed is the mean over this time. On a thin link, pieces arrive in bursts that are many seconds apart. */
const SPEED_MS = 30_000;
const VERBS = { fetch: ["Fetching", "Fetched"], share: ["Sharing", "Shared"], mirror: ["Copying to this machine", "Kept on this machine"] };
const LOSSES = {
  fetch: "What has arrived so far is deleted. To keep it for later, pause instead.",
  share: "Nothing is shared, and your own files stay as they are.",
  mirror: "This machine stops keeping a copy. Files that it has saved in a folder stay.",
};

/** @param {Screen} screen */
export function transfersScreen({ signal }) {
  const empty = card(null, paragraph("Nothing is being transferred."), line(linkTo("share", {}, "button", "Share something"), linkTo("fetch", {}, "button", "Fetch a link")));
  const list = card(null, transferList(signal, () => true));
  follow(signal, ({ jobs }) => (list.hidden = !(empty.hidden = jobs.length + uploads.size > 0)));
  return [heading("Transfers"), empty, list];
}

/** This tab's uploads, and the jobs that `isShown` selects. @type {(signal: AbortSignal, isShown: (job: Job) => boolean) => HTMLElement} */
export function transferList(signal, isShown) {
  const list = element("ul", { class: "rows", "aria-label": "Transfers" });
  /** A row stays the same element, so that its buttons keep the focus. @type {Map<Upload | number, {row: HTMLElement, update: (data: any) => void}>} */
  let rows = new Map();
  function draw() {
    const before = rows;
    rows = new Map();
    for (const upload of uploads) rows.set(upload, before.get(upload) ?? uploadRow(upload)).get(upload)?.update(upload);
    for (const job of state().jobs.filter(isShown)) rows.set(job.id, before.get(job.id) ?? jobRow(job)).get(job.id)?.update(job);
    const wanted = [...rows.values()].map(({ row }) => row);
    const isSame = wanted.length === list.children.length && wanted.every((row, at) => row === list.children[at]);
    if (!isSame) keepingFocus(list, () => fill(list, ...wanted));
  }
  follow(signal, draw);
  const timer = setInterval(draw, TICK_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  return list;
}

/** A bar, and the figures beneath it. @param {string} title */
function gauge(title) {
  const [bar, figures] = [element("progress", { "aria-label": `Progress of ${title}` }), note()];
  /** @type {[time: number, bytes: number][]} */
  let samples = [];
  /** `moved` is null while nothing runs. @type {(done: number, total: number, moved: number | null, ...facts: unknown[]) => void} */
  function set(done, total, moved, ...facts) {
    const now = performance.now();
    samples = moved === null ? [] : [...samples.filter(([time, bytes]) => now - time < SPEED_MS && bytes <= moved), [now, moved]];
    const [then, before] = samples[0] ?? [now, 0];
    const speed = moved && now - then > 2 * TICK_MS ? ((moved - before) * 1000) / (now - then) : null;
    const left = speed && total > done && `${duration((total - done) / speed)} left`;
    if (total > 0 || moved === null) bar.value = done / (total || 1);
    else bar.removeAttribute("value");
    fill(figures, joined(...facts, total > 0 && `${size(done)} of ${size(total)}`, speed !== null && `${size(speed)}/s`, moved === 0 && "the first pieces are on their way", left));
  }
  return { box: element("div", {}, bar, figures), set };
}

/** @param {Upload} upload */
function uploadRow({ title, cancel }) {
  const { box, set } = gauge(title);
  const row = element("li", {}, element("div", "grow", element("strong", {}, isolated(title)), box), button("Cancel", cancel));
  return { row, update: (/** @type {Upload} */ { sent, total }) => set(sent, total, sent, "Copying to chordfs; keep this tab open") };
}

/** @param {Job} job */
function jobRow({ id, title, kind }) {
  const [{ box, set }, words, actions] = [gauge(title), element("div"), line()];
  const row = element("li", {}, element("div", "grow", element("strong", {}, isolated(title)), box, words), actions);
  /** @type {(label: string, action: string, isMeant?: () => Promise<boolean>) => HTMLElement} */
  const steer = (label, action, isMeant = async () => true) =>
    button(label, async () => (await isMeant()) && post(`jobs/${id}/${action}`).then(refresh), { "aria-label": `${label}: ${title}` });
  const draw = whenChanged((/** @type {Pick<Job, "state" | "message" | "result">} */ { state, message, result }) => {
    box.hidden = result !== null;
    fill(
      words,
      message && sentence(state === "failed" ? message : `${message}. chordfs keeps trying`, state === "failed" ? "bad" : "warn"),
      result && note(joined(VERBS[kind][1], result.bytes !== undefined && size(result.bytes)), result.path && " · in ", result.path && isolated(result.path)),
      Boolean(result?.skipped) && element("p", "warn", `${count(result?.skipped ?? 0, "entry", "entries")} could not be saved, because this disk cannot hold such names or links.`),
    );
    const buttons = [
      result?.link && button("Show the link", () => show(`Share ${title}`, [...outcomeOf(result), waysToShare(result.link)])),
      ["running", "waiting"].includes(state) && kind !== "mirror" && steer("Pause", "pause"),
      state === "paused" && steer("Resume", "resume"),
      state === "failed" && steer("Try again", "resume"),
      result ? steer("Clear", "remove") : steer("Give up", "remove", () => confirmed("Give up this transfer?", "Give it up", LOSSES[kind])),
    ];
    keepingFocus(actions, () => fill(actions, ...buttons));
  });
  /** @param {Job} job */
  function update({ state, message, result, done, total, moved, peers }) {
    const doing = { running: VERBS[kind][0], waiting: "Waiting", paused: "Paused", failed: "Failed", done: "" }[state];
    set(done, total, state === "running" ? moved : null, doing, peers > 0 && `with ${count(peers, "other reader")}`);
    draw({ state, message, result });
  }
  return { row, update };
}

/** What a user must know about what was just shared. @type {(shared: Shared) => Child[]} */
export function outcomeOf({ files, bytes, version, unchanged, encrypted, listed, watched, copies, wanted_copies: wanted }) {
  const where = copies === 1 ? "It was stored on only one machine, so it is lost if that machine is" : `It was stored in ${copies} of ${wanted} copies`;
  return [
    note(joined(count(files, "file"), size(bytes), version && `version ${version}`, encrypted ? "encrypted" : "not encrypted", listed && "listed for the group", watched && "watched")),
    unchanged && paragraph("Nothing had changed, so there is no new version."),
    bytes === 0 && element("p", "warn", "What you have shared is empty."),
    copies < wanted && element("p", "warn", `${where}. More copies are made once more members' machines are on and have room.`),
  ];
}
