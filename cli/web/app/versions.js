// The versions of a name, and how they differ.
/** @import { List, Opened, Screen, Version } from "./types.js" */
import { badge, element, isolated, note } from "../common/dom.js";
import { dateOf, joined, size } from "../common/format.js";
import { get, post } from "./api.js";
import { card, field, heading, line, linkTo, loaded, paged, pager, paragraph, tell, textBox } from "./controls.js";
import { button, confirmed, show } from "./dialogs.js";

/** @typedef {List<Version> & {mirrors: {label: string | null, version: number | null}[] | null}} History */

const CHANGES_SHOWN = 100;
const MOODS = { added: "good", removed: "bad", changed: "warn" };

/** @param {Screen} screen */
export function versionsScreen({ place: { target, names = [""] }, signal }) {
  if (!target) return [heading("Versions"), paragraph("Open something from the ", linkTo("library", {}, "", "library"), " to see its versions.")];
  /** @type {Opened | null} */
  let newest = null;
  /** @type {(window: {offset: number, limit: number}) => Promise<History>} */
  async function load(window) {
    // The history is of use even if the newest version cannot be opened.
    const [history, opened] = await Promise.all([get("history", { target, ...window }, signal), get("open", { target }, signal).catch(() => null)]);
    newest = /** @type {Opened | null} */ (opened);
    return /** @type {History} */ (history);
  }
  /** @param {number} number */
  async function revert(number) {
    const watched = newest?.kept.find((item) => item.watched)?.watched;
    const isMeant = await confirmed(
      `Go back to version ${number}?`,
      "Go back",
      "Its files become the next version, so everyone with the link and every mirror gets them again. The versions in between stay in the list.",
      watched && paragraph("This does not change your folder ", isolated(watched), ", whose next change is shared again. To get old files back into it, open that version and save them."),
    );
    if (!isMeant) return;
    /** @type {{version: number, unchanged: boolean}} */
    const done = await post("revert", { target: `${target}@${number}` });
    await list.restart();
    tell(done.unchanged ? "The newest version has these files already." : `Version ${done.version} has the files of version ${number}.`);
  }
  /** @type {(version: Version, history: History) => HTMLElement} */
  function rowOf({ version: number, time, bytes, message, withdrawn }, { mirrors }) {
    const [isNewest, isOwn] = [number === newest?.version?.number, mirrors !== null];
    const holders = (mirrors ?? []).filter((mirror) => mirror.version === number).map((mirror) => mirror.label ?? "a member");
    const open = linkTo("item", { target: `${target}@${number}`, names: [`${names[0]}, version ${number}`] }, "", `Version ${number}`);
    const facts = note(joined(time && dateOf(time), bytes !== null && size(bytes)), holders.length > 0 && " · mirrored by ", isolated(holders.join(", ")));
    return element(
      "li",
      {},
      element("div", "grow", open, message && paragraph(isolated(message)), facts),
      isNewest && badge("good", "newest"),
      withdrawn && badge("warn", "no longer kept"),
      number > 1 && button("Changes", () => showChanges(`${target}`, number), { "aria-label": `Changes in version ${number}` }),
      isOwn && !isNewest && button("Go back to this…", () => revert(number), { "aria-label": `Go back to version ${number}` }),
    );
  }
  /** @type {ReturnType<typeof paged>} */
  const list = paged(load, rowOf, ({ total }) => total === 1 && note("This is the only version. Sharing under the same name makes the next."));
  return [heading("Versions of ", isolated(names[0])), card(null, list.box), line(linkTo("item", { target, names }, "button", "Open the newest"))];
}

/** @type {(target: string, number: number) => Promise<boolean>} */
function showChanges(target, number) {
  let offset = 0;
  /** @param {number} to */
  const turnTo = (to) => {
    offset = to;
    return view.reload();
  };
  const older = textBox({ type: "number", min: 1, max: number - 1, value: number - 1, onchange: () => turnTo(0) });
  /** @type {ReturnType<typeof loaded>} */
  const view = loaded(
    () => get("diff", { older: `${target}@${older.value}`, newer: `${target}@${number}`, offset, limit: CHANGES_SHOWN }),
    (/** @type {{items: {path: string, change: keyof typeof MOODS}[], has_more: boolean}} */ { items, has_more: hasMore }) => [
      element("ul", "rows", ...items.map(({ path, change }) => element("li", {}, element("bdi", "grow", path || "The file"), badge(MOODS[change], change)))),
      items.length === 0 && note("No file differs."),
      pager(`${offset + 1} to ${offset + items.length}`, offset > 0 && (() => turnTo(offset - CHANGES_SHOWN)), hasMore && (() => turnTo(offset + CHANGES_SHOWN))),
    ],
  );
  return show(`Changes in version ${number}`, [field("Since version", older), view.box]);
}
