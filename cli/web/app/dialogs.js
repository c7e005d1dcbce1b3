// Questions, and buttons that report their failures.
/** @import { Attributes, Child } from "../common/dom.js" */
import { element } from "../common/dom.js";
import { ApiError, post } from "./api.js";
import { problem, sentence, whileBusy } from "./controls.js";

/**
 * Shows a dialog until it is closed. Resolves to whether the button `action` closed it.
 * @type {(title: string, body: Child[] | ((accept: () => void) => Child[]), action?: {label: string, style: string}) => Promise<boolean>}
 */
export function show(title, body, action) {
  const dialog = element("dialog", { "aria-label": title });
  const accept = () => dialog.close("accepted");
  const ends = element(
    "div",
    "line ends",
    element("button", { type: "button", autofocus: action?.style === "danger", onclick: () => dialog.close() }, action ? "Cancel" : "Close"),
    action && element("button", { type: "button", class: action.style, onclick: accept }, action.label),
  );
  dialog.append(element("div", "stack", element("h2", {}, title), ...(Array.isArray(body) ? body : body(accept)), ends));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "accepted");
    };
  });
}

/** Asks before something that cannot be undone. @type {(title: string, label: string, ...losses: Child[]) => Promise<boolean>} */
export const confirmed = (title, label, ...losses) =>
  show(title, losses.map((loss) => (typeof loss === "string" ? element("p", {}, loss) : loss)), { label, style: "danger" });

/** @type {(label: string, work: () => unknown, attributes?: Attributes) => HTMLButtonElement} */
export function button(label, work, attributes = {}) {
  const onclick = () => whileBusy(made, work, (error) => void show("That did not work", [problem(error)]));
  /** @type {HTMLButtonElement} */
  const made = element("button", { type: "button", onclick, ...attributes }, label);
  return made;
}

/**
 * Makes a call that the node may refuse until the user has agreed to some harm. Resolves to null if the user does not.
 * @type {<T>(path: string, body: object) => Promise<T | null>}
 */
export async function postWithConsent(path, body) {
  try {
    return await post(path, body);
  } catch (error) {
    if (!(error instanceof ApiError && error.canForce)) throw error;
    return (await confirmed("Are you sure?", "Go ahead", sentence(error.message))) ? post(path, { ...body, force: true }) : null;
  }
}
