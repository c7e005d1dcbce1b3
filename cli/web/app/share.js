// Sharing files or a folder.
/** @import { Dropped } from "./upload.js" */
/** @import { Item, List, Screen } from "./types.js" */
import { element, fill, isolated, note, whenChanged } from "../common/dom.js";
import { count, size } from "../common/format.js";
import { follow, get, refresh } from "./api.js";
import { card, checkBox, choice, field, form, heading, line, linkTo, paragraph, problem, textBox } from "./controls.js";
import { button, confirmed, postWithConsent, show } from "./dialogs.js";
import { waysToShare } from "./links.js";
import { pick } from "./picker.js";
import { outcomeOf, transferList } from "./transfers.js";
import { bytesIn, chosenIn, discard, droppedIn, send } from "./upload.js";

/** @typedef {{title: string, detail: string, files?: Dropped[], path?: string, isFolder?: boolean}} Source */

/** @param {Screen} screen */
export function shareScreen({ signal }) {
  const [options, uploading] = [element("div", "stack"), transferList(signal, () => false)];
  const body = element("div", "stack", dropZone(choose), options, uploading);
  /** @param {Source} source */
  function choose(source) {
    fill(options, optionsFor(source, signal, (job) => fill(body, progressOf(job, signal))));
    options.querySelector("input")?.focus();
  }
  return [heading("Share"), body];
}

/** @param {(source: Source) => void} choose */
function dropZone(choose) {
  /** @param {Dropped[]} files */
  function take(files) {
    if (files.length === 0) throw new Error("there is no file in that; drop files or a folder that has some");
    const tops = [...new Set(files.map(({ path }) => path.split("/")[0]))];
    const detail = `${count(files.filter(({ file }) => file).length, "file")}, ${size(bytesIn(files))}`;
    choose({ title: tops.length === 1 ? tops[0] : "Shared files", detail, files });
  }
  /** @param {boolean} isFolder */
  function browse(isFolder) {
    const input = element("input", { type: "file", multiple: true, webkitdirectory: isFolder });
    input.onchange = () => input.files?.length && take(chosenIn(input.files));
    input.click();
  }
  async function pickHere() {
    const picked = await pick("Pick a file or a folder", true);
    if (picked) choose({ ...picked, title: picked.path.replace(/\/+$/, "").split("/").at(-1) || picked.path, detail: picked.path });
  }
  const zone = element(
    "div",
    "card stack drop",
    element("strong", {}, "Drop files or a folder here"),
    line(button("Choose files…", () => browse(false)), button("Choose a folder…", () => browse(true)), button("Pick on this machine…", pickHere)),
    note("What you pick on this machine is not copied first, and a folder can then be watched for changes."),
  );
  zone.ondragover = (event) => {
    event.preventDefault();
    zone.classList.add("over");
  };
  zone.ondragleave = () => zone.classList.remove("over");
  zone.ondrop = ({ dataTransfer }) => {
    zone.classList.remove("over");
    if (dataTransfer) droppedIn(dataTransfer).then(take).catch((error) => show("That did not work", [problem(error)]));
  };
  return zone;
}

/** @type {(source: Source, signal: AbortSignal, onStarted: (job: number) => void) => HTMLElement} */
function optionsFor({ title, detail, files, path, isFolder }, signal, onStarted) {
  const [name, encrypt, listed, watch] = [textBox(), checkBox(true), checkBox(), checkBox()];
  listed.onchange = watch.onchange = () => {
    name.required = listed.checked || watch.checked;
    if (name.required) name.value ||= title.replace(/[/:@]/g, "-");
  };
  name.oninput = () => name.setCustomValidity(/[/:@]/.test(name.value) ? "A name cannot have a slash, a colon or an @." : "");
  async function share() {
    const label = name.value.trim().normalize();
    const choices = { name: label, encrypt: encrypt.checked, listed: listed.checked, watch: watch.checked };
    const earlier = label ? await earlierVersion(label) : undefined;
    if (earlier && !(await mayReplace(earlier))) return;
    const upload = files && (await send(title, files));
    if (upload === null) return;
    /** @type {{job: number} | null} */
    let started = null;
    try {
      started = await postWithConsent("share", { path, upload, ...choices, force: Boolean(earlier) });
    } catch (error) {
      if (!signal.aborted) throw error;
      await show(`${title} was not shared`, [problem(error)]);
    } finally {
      if (!started && upload !== undefined) await discard(upload);
    }
    await refresh();
    if (started) onStarted(started.job);
  }
  return card(
    isolated(title),
    note(detail),
    form(
      "Share",
      share,
      field("Name (optional)", name, "With a name you can share new versions later, and the same link leads to the newest."),
      choice("Encrypt it", encrypt, "The machines that keep it cannot read it. Only its link holds the key."),
      choice("List it for the group", listed, "Every member sees it in their library, and can read it."),
      isFolder && choice("Watch this folder", watch, "Every change, also a deletion, is shared as a new version while chordfs runs."),
    ),
  );
}

/** @param {string} label */
async function earlierVersion(label) {
  /** @type {List<Item>} */
  const { items } = await get("library", { shelf: "published", find: label, limit: 1000 });
  return items.find((item) => item.name && item.title === label);
}

/** @param {Item} earlier */
const mayReplace = ({ title, version, bytes, encrypted, is_listed: isListed, watched }) =>
  confirmed(
    "You have used this name before",
    "Share as a new version",
    paragraph("This takes the place of version ", `${version} of `, isolated(title), ` (${size(bytes ?? 0)}). Everyone who has its link or its web address will see the new files instead.`),
    (encrypted || isListed) && `It stays ${[encrypted && "encrypted", isListed && "listed for the group"].filter(Boolean).join(" and ")}.`,
    watched && paragraph("The name watches ", isolated(watched), ". Unless you watch another folder now, the next change there replaces this version again."),
  );

/** @type {(id: number, signal: AbortSignal) => HTMLElement} */
function progressOf(id, signal) {
  const box = element("div", "stack");
  const running = card(null, transferList(signal, (job) => job.id === id), note("You can close this tab. The transfer goes on, and its link will be under Transfers."));
  const again = linkTo("share", {}, "button", "Share something else");
  const draw = whenChanged((/** @type {import("./types.js").Job | boolean} */ job) => {
    if (typeof job === "boolean" || !job.result) return fill(box, job ? running : paragraph("The transfer was cancelled."), again);
    fill(box, card(element("span", {}, isolated(job.title), " is shared"), ...outcomeOf(job.result), waysToShare(job.result.link)), again);
    Object.assign(/** @type {HTMLElement} */ (box.querySelector("h2")), { tabIndex: -1 }).focus();
  });
  follow(signal, ({ jobs }) => {
    const job = jobs.find((one) => one.id === id);
    draw(job?.result ? job : Boolean(job));
  });
  return box;
}
