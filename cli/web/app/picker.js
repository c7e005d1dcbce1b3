// Choosing a file or a folder on the machine that the node runs on.
/** @import { Disk } from "./types.js" */
import { element, isolated, note } from "../common/dom.js";
import { get } from "./api.js";
import { line, loaded, pager, textBox } from "./controls.js";
import { show } from "./dialogs.js";

/** Resolves to null if the user cancels. @type {(title: string, takesFiles: boolean) => Promise<{path: string, isFolder: boolean} | null>} */
export async function pick(title, takesFiles) {
  const typed = textBox({ class: "grow", "aria-label": "Folder" });
  /** @type {{path?: string, cursors: string[]}} */
  let at = { cursors: [] };
  /** @type {string | undefined} */
  let file;
  const isAccepted = await show(
    title,
    (accept) => {
      /** @type {(path: string | undefined, cursors?: string[]) => Promise<void>} */
      const open = (path, cursors = []) => {
        at = { path, cursors };
        return view.reload();
      };
      /** @param {Disk["entries"][number]} entry */
      const rowOf = ({ name, path, is_folder: isFolder }) => {
        const choose = () => {
          file = path;
          accept();
        };
        const onclick = isFolder ? () => open(path) : choose;
        return element("li", {}, element("button", { type: "button", class: "plain grow", onclick }, isolated(name), isFolder && "/"));
      };
      /** @type {ReturnType<typeof loaded>} */
      const view = loaded(
        () => get("disk", { path: at.path, after: at.cursors.at(-1), folders_only: !takesFiles }),
        (/** @type {Disk} */ { path, parent, entries, next, places }) => {
          // What the user has begun to type must not be overwritten by a listing that was asked for earlier.
          if (at.path !== undefined || !typed.value) typed.value = path;
          const shortcuts = [...(parent ? [{ name: "Up", path: parent }] : []), ...places];
          const empty = entries.length === 0 && note(takesFiles ? "This folder is empty." : "This folder has no subfolders.");
          return [
            line(...shortcuts.map((place) => element("button", { type: "button", onclick: () => open(place.path) }, place.name))),
            element("div", "files", element("ul", "rows", ...entries.map(rowOf)), empty),
            pager("", at.cursors.length > 0 && (() => open(path, at.cursors.slice(0, -1))), next !== null && (() => open(path, [...at.cursors, next]))),
          ];
        },
      );
      /** @param {Event} event */
      const onsubmit = (event) => {
        event.preventDefault();
        void open(typed.value);
      };
      return [element("form", { class: "line", onsubmit }, typed, element("button", {}, "Open")), view.box];
    },
    { label: "Choose this folder", style: "primary" },
  );
  return isAccepted ? { path: file ?? typed.value, isFolder: file === undefined } : null;
}

/** A box for a folder's path, with a button that browses for one. @type {(title: string, path: string) => [HTMLInputElement, HTMLElement]} */
export function folderBox(title, path) {
  const box = textBox({ class: "grow", value: path, required: true, "aria-label": title });
  const onclick = async () => (box.value = (await pick(title, false))?.path ?? box.value);
  return [box, element("div", "field", element("strong", {}, title), line(box, element("button", { type: "button", onclick }, "Browse…")))];
}
