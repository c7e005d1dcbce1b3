// One's own publications, mirrors, and what the group lists.
/** @import { Item, List, Screen } from "./types.js" */
import { badge, element, isolated, note } from "../common/dom.js";
import { copiesBadge, count, dateOf, joined, size } from "../common/format.js";
import { follow, get } from "./api.js";
import { card, heading, linkTo, paged, searchBox } from "./controls.js";

const REFRESH_MS = 15_000;
/** For each shelf, its title and what to say while it is empty. */
const SHELVES = {
  published: ["Shared by you", "You have shared nothing yet. Begin under Share."],
  listed: ["Listed for the group", "No member has listed anything. Tick “List it for the group” when you share."],
  mirrored: ["Kept on this machine", "This machine mirrors nothing. Open something, and choose “Keep a copy here”."],
  keywords: ["Found by keyword", ""],
};

/** @param {Screen} screen */
export function libraryScreen({ signal }) {
  const search = searchBox("Search the library", () => {
    shelves.forEach(({ list }) => void list.restart());
    byKeyword.hidden = !search.value.trim();
  });
  const shelves = Object.entries(SHELVES).map(([shelf, [title, whenEmpty]]) => {
    /** @type {(window: {offset: number, limit: number}) => Promise<List<Item>>} */
    const load = async (window) =>
      shelf === "keywords" && !search.value.trim() ? { total: 0, items: [] } : get("library", { shelf, find: search.value, ...window }, signal);
    const list = paged(load, rowOf, ({ total }) => total === 0 && note(search.value.trim() ? "Nothing here matches. Try fewer words." : whenEmpty));
    return { list, section: card(title, list.box) };
  });
  const byKeyword = Object.assign(shelves[3].section, { hidden: true });
  const reload = () => document.hidden || shelves.slice(0, 3).forEach(({ list }) => void list.reload(true));
  /** @type {string | undefined} */
  let seen;
  follow(signal, ({ library, node }) => {
    const now = `${library} ${node?.health.level}`;
    if (seen !== undefined && seen !== now) reload();
    seen = now;
  });
  const timer = setInterval(reload, REFRESH_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  return [heading("Library"), search, ...shelves.map(({ section }) => section)];
}

/** @param {Item} item */
function rowOf(item) {
  const title = (item.title || "Without a name") + (item.part ? `/${item.part}` : "");
  const by = item.member_id && element("span", {}, "by ", isolated(item.member ?? "a member without a name"), " · ");
  const facts = joined(
    item.bytes !== null && size(item.bytes),
    item.version && (item.kind === "published" && item.versions !== 1 ? `version ${item.version}, ${count(item.versions ?? 0, "version")} kept` : `version ${item.version}`),
    item.time && dateOf(item.time),
    item.encrypted && "encrypted",
    item.is_listed && "listed",
    item.watched && "watched",
    item.to && `saved in ${item.to}`,
  );
  const doubt = item.standing === "changed" ? "Not the person who had this name before" : item.member && item.standing === "unclear" && "Several members have this name";
  return element(
    "li",
    {},
    element("div", "grow", linkTo("item", { target: item.link + (item.part ? `/${item.part}` : ""), names: [title] }, "", isolated(title)), note(by, facts)),
    doubt && badge("warn", doubt),
    item.kind && copiesBadge(item.health),
  );
}
