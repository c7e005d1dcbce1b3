// The entries of a folder, and previews of files.
/** @import { Child } from "../common/dom.js" */
/** @import { Entry, Opened, Place } from "./types.js" */
import { element, isolated, note } from "../common/dom.js";
import { count, dateOf, joined, size } from "../common/format.js";
import { get, request, urlOf } from "./api.js";
import { card, linkTo, loaded, pager, searchBox, span } from "./controls.js";

/** @typedef {{target: string, path: string}} Source The content that is shown, at a fixed version. */

const TEXT_BYTES = 64 << 10;
/** Pictures are shown at their full size, so a larger one gets a row and no tile. */
const MAX_TILE_BYTES = 32 << 20;

/**
 * @param {Source} source
 * @param {Opened} first What `open` has answered for the first page.
 * @param {(entry: Entry) => Place} placeOf
 * @param {Set<string>} chosen The components of the entries that are ticked.
 * @param {() => void} onChoice
 */
export function folderView(source, first, placeOf, chosen, onChoice) {
  /** @type {string[]} */
  let cursors = [];
  /** @param {string[]} to */
  const turnTo = (to) => {
    cursors = to;
    return view.reload();
  };
  const search = searchBox("Find a name in this folder", () => turnTo([]));
  search.hidden = (first.page?.total ?? 0) <= 12;
  /** @param {Entry} entry */
  function tick({ name, component }) {
    const onchange = () => {
      if (!chosen.delete(component)) chosen.add(component);
      onChoice();
    };
    return element("input", { type: "checkbox", checked: chosen.has(component), "aria-label": `Choose ${name}`, onchange });
  }
  /** @param {Entry} entry */
  function tileOf(entry) {
    const src = urlOf("content", { ...source, path: `${source.path}/${entry.component}` });
    const picture = element("img", { loading: "lazy", decoding: "async", alt: "", src });
    return element("li", {}, linkTo("item", placeOf(entry), "", picture, isolated(entry.name)), tick(entry));
  }
  /** @param {Entry} entry */
  function rowOf(entry) {
    const { name, kind, files, bytes, modified } = entry;
    const facts = joined(kind === "folder" && count(files, "file"), kind === "symlink" ? "symlink" : size(bytes), modified && dateOf(modified));
    return element("li", {}, tick(entry), element("span", "grow", linkTo("item", placeOf(entry), "", isolated(name), kind === "folder" && "/")), note(facts));
  }
  /** @param {Entry} entry */
  const isTile = ({ preview, bytes }) => preview === "picture" && bytes <= MAX_TILE_BYTES;
  /** @type {ReturnType<typeof loaded>} */
  const view = loaded(
    async () => (cursors.length > 0 || search.value ? get("open", { ...source, after: cursors.at(-1), find: search.value }) : first),
    (/** @type {Opened} */ { page }) => {
      if (!page?.total) return [note(search.value ? "No name in this folder has those letters." : "This folder is empty.")];
      const { entries, before, total, next } = page;
      return [
        element("ul", "rows", ...entries.filter((entry) => !isTile(entry)).map(rowOf)),
        element("ul", { class: "gallery", "aria-label": "Pictures" }, ...entries.filter(isTile).map(tileOf)),
        pager(span(before, entries.length, total), cursors.length > 0 && (() => turnTo(cursors.slice(0, -1))), next !== null && (() => turnTo([...cursors, next]))),
        page.is_cut && note("The folder is too large to list in full."),
      ];
    },
  );
  return card(null, search, view.box);
}

/** @type {(source: Source, file: Opened) => Child} */
export function fileView(source, { name, kind, preview, bytes }) {
  const src = urlOf("content", source);
  /** @param {Event & {target: Element}} event */
  const onerror = ({ target }) => target.replaceWith(note("This browser cannot show the file, or it could not be fetched. Save it to open it in another program."));
  if (kind === "symlink") return note("This is a symlink whose target is not part of what was shared.");
  if (bytes === 0) return note("This file is empty.");
  if (preview === "picture") return element("img", { class: "preview", src, alt: name, onerror });
  if (preview === null) return note("There is no preview for this kind of file. Save it to open it.");
  if (preview !== "text") return element(preview === "video" ? "video" : "audio", { class: "preview", controls: true, preload: "metadata", src, onerror });
  return loaded(
    async () => (await request(src, { headers: { range: `bytes=0-${TEXT_BYTES - 1}` } })).text(),
    (text) => [element("pre", { class: "preview card", tabindex: 0 }, text), bytes > TEXT_BYTES && note("This is only the start of the file.")],
  ).box;
}
