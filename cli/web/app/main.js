// The frame of the app: its menu, and which screen is shown.
/** @import { Child } from "../common/dom.js" */
/** @import { ApiError } from "./api.js" */
/** @import { Screen, State } from "./types.js" */
import { byId, element, fill, whenChanged } from "../common/dom.js";
import { LEVELS } from "../common/format.js";
import { connect, enter, post, refresh, state } from "./api.js";
import { card, heading, line, linkTo, paragraph, sentence, tell } from "./controls.js";
import { button } from "./dialogs.js";
import { fetchScreen } from "./fetch.js";
import { groupScreen } from "./group.js";
import { healthScreen } from "./health.js";
import { libraryScreen } from "./library.js";
import { publicationScreen } from "./publication.js";
import { describePause } from "./running.js";
import { settingsScreen } from "./settings.js";
import { shareScreen } from "./share.js";
import { startScreen } from "./start.js";
import { transfersScreen } from "./transfers.js";
import { versionsScreen } from "./versions.js";

/** @type {Record<string, {title: string, draw: (screen: Screen) => Child[], needsGroup?: boolean, isUnlisted?: boolean}>} */
const SCREENS = {
  start: { title: "Start", draw: startScreen },
  library: { title: "Library", draw: libraryScreen, needsGroup: true },
  share: { title: "Share", draw: shareScreen, needsGroup: true },
  fetch: { title: "Fetch", draw: fetchScreen },
  transfers: { title: "Transfers", draw: transfersScreen },
  group: { title: "Group", draw: groupScreen, needsGroup: true },
  health: { title: "Health", draw: healthScreen, needsGroup: true },
  settings: { title: "Settings", draw: settingsScreen },
  item: { title: "Browse", draw: publicationScreen, isUnlisted: true },
  versions: { title: "Versions", draw: versionsScreen, isUnlisted: true },
};

const menu = Object.entries(SCREENS).flatMap(([name, { title, isUnlisted }]) => (isUnlisted ? [] : [{ name, link: linkTo(name, {}, "", title) }]));
let leaving = new AbortController();

function drawScreen() {
  // A new address from `chordfs ui` was pasted into this tab.
  if (location.hash.startsWith("#token=")) return location.reload();
  if (!state()) return;
  if (!Object.hasOwn(SCREENS, location.hash.slice(1))) history.replaceState(null, "", state().group ? "#library" : "#start");
  const name = location.hash.slice(1);
  const { title, draw, needsGroup } = SCREENS[name];
  leaving.abort();
  leaving = new AbortController();
  const outside = () => [heading(title), card(null, paragraph("This needs a group. It takes a minute to join or found one."), linkTo("start", {}, "button primary", "Get started"))];
  fill(byId("main"), ...(needsGroup && !state().group ? outside() : draw({ place: history.state ?? {}, signal: leaving.signal })));
  menu.forEach((entry) => (entry.link.ariaCurrent = entry.name === name ? "page" : null));
  document.title = [title, state().profile, "chordfs"].filter(Boolean).join(" · ");
  byId("main").querySelector("h1")?.focus();
  scrollTo(0, 0);
}

/** @type {(mood: string, words: string) => void} */
function showVerdict(mood, words) {
  fill(byId("verdict"), words).className = `badge ${mood}`;
}

const showBanner = whenChanged((/** @type {{loss?: number, isStopped?: boolean, pause?: string | false, problem?: string | null}} */ { loss, isStopped, pause, problem }) => {
  const lost = loss === 401 ? "This page is not signed in, or its address was used already." : "chordfs is not running any more, so what is shown may be out of date. Transfers go on when it starts again.";
  const banner = fill(
    byId("banner"),
    loss !== undefined && sentence(`${lost} Start chordfs again with \`chordfs ${state()?.profile ? `--profile ${state().profile} ` : ""}ui\`, or on Windows with a double click on the program. That opens a new page`),
    pause && paragraph(pause),
    pause && line(button("Resume", () => post("resume").then(refresh), { class: "primary" })),
    isStopped && paragraph("The node is not running, so this machine serves and renews nothing."),
    problem && sentence(problem, "bad"),
    isStopped && line(button("Start the node", () => post("start").then(refresh), { class: "primary" }), problem && linkTo("start", {}, "button", "Restore or start over")),
  );
  banner.hidden = !banner.hasChildNodes();
  document.body.classList.toggle("stale", loss !== undefined);
  byId("main").inert = loss !== undefined;
});

/** @type {State | undefined} */
let before;
/** @param {State} now */
function onState(now) {
  const { phase, problem, node, group, jobs } = now;
  const [mood, words] = node ? LEVELS[node.health.level] : { new: ["", "No group yet"], starting: ["", "Starting…"], paused: ["warn", "Paused"], stopped: ["bad", "Not running"], running: LEVELS.unknown }[phase];
  showVerdict(mood, words);
  showBanner({ isStopped: phase === "stopped", pause: phase === "paused" && describePause(now), problem });
  const unfinished = jobs.filter((job) => job.state !== "done").length;
  menu.filter(({ name }) => name === "transfers").forEach(({ link }) => fill(link, "Transfers", unfinished > 0 && element("span", "note", ` (${unfinished})`)));
  for (const { id, state, title } of jobs.filter((job) => ["done", "failed"].includes(job.state))) {
    if (before?.jobs.some((job) => job.id === id && job.state !== state)) tell(state === "done" ? `The transfer of “${title}” is finished.` : `The transfer of “${title}” has failed. See Transfers.`);
  }
  // A form that is starting the node stays until the start has worked, so that it can show a failure.
  const hasEntered = phase !== "starting" && Boolean(group) !== isInGroup;
  if (hasEntered || !before) {
    isInGroup = Boolean(group);
    drawScreen();
  }
  before = now;
}
let isInGroup = false;

/** @param {ApiError} error */
function onLoss({ status }) {
  showVerdict("bad", "Not connected");
  showBanner({ loss: status });
}

// A file that is dropped beside its zone would otherwise replace the app.
for (const kind of ["dragover", "drop"]) addEventListener(kind, (event) => /** @type {DragEvent} */ (event).dataTransfer?.types.includes("Files") && event.preventDefault());
addEventListener("popstate", drawScreen);
fill(byId("menu"), ...menu.map(({ link }) => link));
await enter();
connect(onState, onLoss);
