// Pausing and ending chordfs, and starting it at login.
/** @import { State } from "./types.js" */
import { element, fill, note } from "../common/dom.js";
import { get, post, refresh } from "./api.js";
import { card, checkBox, choice, line, loaded, problem, tell } from "./controls.js";
import { button, confirmed } from "./dialogs.js";

/** @typedef {{starts_at_login: boolean, is_in_background: boolean}} Service */

/** @param {State} state */
export function describePause({ paused_until: until }) {
  const end = until ? ` until ${new Date(until * 1000).toLocaleString([], { weekday: "long", hour: "numeric", minute: "2-digit" })}` : "";
  return `chordfs is paused${end}. Transfers wait, and this machine serves and renews nothing.`;
}

/** @param {number} [seconds] */
const pause = (seconds) => post("pause", { seconds }).then(refresh);

async function quit() {
  const loss = "This machine then serves and renews nothing until chordfs starts again. Transfers go on from where they were.";
  if (await confirmed("Quit chordfs?", "Quit", loss)) await post("quit");
}

/** @param {Service} service */
function atLogin(service) {
  const [box, outcome] = [checkBox(service.starts_at_login), element("div")];
  box.onchange = async () => {
    fill(outcome);
    try {
      await post("service", { starts_at_login: box.checked });
      tell(box.checked ? "chordfs starts whenever you log in." : "chordfs no longer starts when you log in.");
    } catch (error) {
      box.checked = !box.checked;
      fill(outcome, problem(error));
    }
  };
  return [
    choice("Start chordfs when I log in", box, "Your files are renewed, and the group's copies are served, only while it runs."),
    outcome,
    note(service.is_in_background ? "chordfs keeps running when you close this page." : "Right now chordfs runs in a terminal, and ends with it."),
  ];
}

export function runningCard() {
  const buttons = line(button("Pause for an hour", () => pause(3600)), button("Pause until I resume", () => pause()), button("Quit chordfs", quit));
  return card("Running", loaded(() => get("service"), atLogin).box, buttons);
}
