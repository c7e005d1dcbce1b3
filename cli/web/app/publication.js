// One file or folder of some content, and what can be done with it.
/** @import { Child } from "../common/dom.js" */
/** @import { Source } from "./browser.js" */
/** @import { Disk, Item, Opened, Place, Screen } from "./types.js" */
import { element, fill, isolated } from "../common/dom.js";
import { copiesBadge, count, dateOf, size } from "../common/format.js";
import { get, post, refresh, urlOf } from "./api.js";
import { fileView, folderView } from "./browser.js";
import { checkBox, choice, form, go, heading, line, linkTo, loaded, paragraph, tell } from "./controls.js";
import { button, confirmed, show } from "./dialogs.js";
import { waysToShare } from "./links.js";
import { folderBox } from "./picker.js";

const LAST_FOLDER = "chordfs-folder";
const SET_ASIDE = "What you add or change in that folder is moved to one beside it, whose name ends in .set-aside.";

/** @param {Screen} screen */
export function publicationScreen({ place, signal }) {
  const { target, components = [] } = place;
  if (!target) return [heading("Nothing is open"), paragraph("Open something from the ", linkTo("library", {}, "", "library"), ", or paste a link under Fetch.")];
  const [title, path] = [heading(isolated(place.names?.at(-1) ?? "Opening…")), components.join("/")];
  /** @param {Opened} opened */
  function draw(opened) {
    const names = place.names ?? [opened.name || "Without a name"];
    fill(title, isolated(names.at(-1) ?? ""));
    // The version is fixed from here on, so that every part that is fetched belongs to what is shown.
    const isLoose = opened.version && !opened.version.is_fixed && !target?.includes("/");
    const source = { target: isLoose ? `${opened.link ?? opened.version?.name}@${opened.version?.number}` : `${target}`, path };
    /** @type {Set<string>} */
    const chosen = new Set();
    const save = button("Save to a folder…", () => askToSave(source, [...chosen]), { class: "primary" });
    const onChoice = () => fill(save, chosen.size ? `Save ${chosen.size} chosen…` : "Save to a folder…");
    const placeOf = (/** @type {{name: string, component: string}} */ { name, component }) => ({ target, names: [...names, name], components: [...components, component] });
    const download = element("a", { class: "button", href: urlOf("content", { ...source, download: true }), download: true }, opened.kind === "folder" ? "Download as zip" : "Download");
    const share = () => show(`Share ${names.at(-1)}`, [waysToShare(`${target}`, path)]);
    return [
      breadcrumbs({ target, names, components }),
      factsOf(opened),
      line(save, opened.kind !== "symlink" && download, button("Share…", share), ...(path ? [] : actionsFor(`${target}`, names[0], opened, view.reload))),
      opened.kind === "folder" ? folderView(source, opened, placeOf, chosen, onChoice) : fileView(source, opened),
    ];
  }
  /** @type {ReturnType<typeof loaded>} */
  const view = loaded(() => get("open", { target, path }, signal), draw);
  return [title, view.box];
}

/** @type {(place: Place & {names: string[], components: string[]}) => Child} */
function breadcrumbs({ target, names, components }) {
  const above = names.slice(0, -1).map((name, at) => linkTo("item", { target, names: names.slice(0, at + 1), components: components.slice(0, at) }, "", isolated(name)));
  const here = element("li", { "aria-current": "page" }, isolated(names.at(-1) ?? ""));
  return above.length > 0 && element("nav", { "aria-label": "Breadcrumbs" }, element("ol", "crumbs", ...above.map((link) => element("li", {}, link)), here));
}

/** @param {Opened} opened */
function factsOf({ kind, bytes, files, modified, encrypted, version, kept }) {
  /** @type {Record<string, Child>} */
  const facts = {
    Size: size(bytes) + (kind === "folder" ? ` in ${count(files, "file")}` : ""),
    Version: version && `${version.number}`,
    Published: version?.time ? dateOf(version.time) : null,
    Modified: modified ? dateOf(modified) : null,
    Encrypted: bytes > 0 && (encrypted ? "Yes" : "No"),
    "Watched folder": kept.find((item) => item.watched)?.watched,
    "Saved in": kept.find((item) => item.to)?.to,
    Safety: kept[0] && !version?.is_fixed && copiesBadge(kept[0].health),
    Message: version?.message,
  };
  const shown = Object.entries(facts).map(([what, value]) => value && element("div", {}, element("dt", {}, what), element("dd", {}, element("bdi", {}, value))));
  return element("dl", "facts", ...shown);
}

/** @type {(target: string, title: string, opened: Opened, reload: () => unknown) => Child[]} */
function actionsFor(target, title, { version, kept, link, in_own_group: isInGroup }, reload) {
  const [own, mirror] = ["published", "mirrored"].map((kind) => kept.find((item) => item.kind === kind));
  const versions = version && linkTo("versions", { target: link ?? version.name, names: [title] }, "button", "Versions");
  if (version?.is_fixed && !mirror?.link.includes("@")) return [versions];
  async function unmirror() {
    const loss = "If its publisher no longer keeps it, it may then be lost. Files that were saved in a folder stay, and are no longer updated.";
    if (await confirmed("Stop keeping a copy here?", "Stop keeping it", loss)) await post("unmirror", { target }).then(() => reload());
  }
  async function unwatch() {
    await post("unwatch", { name: version?.label });
    tell("The folder is no longer watched. Its versions stay.");
    await reload();
  }
  return [
    versions,
    mirror ? button("Stop keeping a copy…", unmirror) : isInGroup && button("Keep a copy here…", () => askToMirror(target, Boolean(version))),
    own?.watched && button("Stop watching", unwatch),
    own && !version?.is_fixed && button("Withdraw…", () => withdraw(own), { class: "danger" }),
  ];
}

const usualFolder = async () => localStorage.getItem(LAST_FOLDER) ?? /** @type {Disk} */ (await get("disk", { path: "/", folders_only: true })).downloads;

/** Shows a form that starts a job, and then the transfers. @type {(title: string, label: string, start: () => Promise<unknown>, ...children: Child[]) => Promise<void>} */
async function askToStart(title, label, start, ...children) {
  if (await show(title, (accept) => [form(label, () => start().then(refresh).then(accept), ...children)])) go("transfers");
}

/** @type {(source: Source, parts: string[]) => Promise<void>} */
async function askToSave(source, parts) {
  const [folder, box] = folderBox("Save in", await usualFolder());
  const start = () => post("fetch", { ...source, parts, folder: folder.value }).then(() => localStorage.setItem(LAST_FOLDER, folder.value));
  await askToStart(parts.length ? `Save ${count(parts.length, "chosen item")}` : "Save", "Save", start, box, paragraph("Nothing is overwritten. If the name is taken, the new one gets a number."));
}

/** @type {(target: string, isNamed: boolean) => Promise<void>} */
async function askToMirror(target, isNamed) {
  const [[folder, box], hasFolder] = [folderBox("Save in", await usualFolder()), checkBox()];
  box.hidden = true;
  hasFolder.onchange = () => (box.hidden = !hasFolder.checked);
  await askToStart(
    "Keep a copy here",
    "Keep a copy",
    () => post("mirror", { target, folder: hasFolder.checked ? folder.value : null }),
    paragraph(`This machine will hold all of it${isNamed ? ", follow its new versions," : ""} and keep it alive in the group even if its publisher leaves.`),
    choice("Also keep it as ordinary files", hasFolder, `${isNamed ? "They follow the newest version, so a file that its publisher deletes goes here too. " : ""}${SET_ASIDE}`),
    box,
  );
}

/** @param {Item} item */
async function withdraw({ title, link, name, bytes, watched }) {
  const isMeant = await confirmed(
    "Withdraw this for good?",
    "Withdraw",
    paragraph(isolated(title || "This"), ` (${size(bytes ?? 0)})${name ? " and all its earlier versions" : ""} will no longer be kept. If you have no copy of your own, save one first, because this cannot be undone.`),
    "Its web addresses stop working at once, and its link once the machines have freed the space. Whoever has fetched or mirrors it keeps their copy.",
    watched && "Its folder is no longer watched. The files in that folder are not touched.",
  );
  if (!isMeant) return;
  await post("withdraw", { target: link });
  go("library");
  tell("It is withdrawn.");
}
