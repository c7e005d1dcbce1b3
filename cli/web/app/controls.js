// The parts that every screen is made of.
/** @import { Attributes, Child } from "../common/dom.js" */
/** @import { List, Place } from "./types.js" */
import { byId, element, fill, note } from "../common/dom.js";

const NEWS_MS = 6000;
const SLOW_MS = 4000;

/** @type {(screen: string, place?: Place) => void} */
export function go(screen, place = {}) {
  history.pushState(place, "", `#${screen}`);
  dispatchEvent(new PopStateEvent("popstate"));
}

/** @type {(screen: string, place: Place, style: string, ...children: Child[]) => HTMLAnchorElement} */
export function linkTo(screen, place, style, ...children) {
  /** @param {Event} event */
  const onclick = (event) => {
    event.preventDefault();
    go(screen, place);
  };
  return element("a", { href: `#${screen}`, class: style || null, onclick }, ...children);
}

/** @param {Child[]} children */
export const heading = (...children) => element("h1", { tabindex: -1 }, ...children);

/** @type {(title: Child, ...children: Child[]) => HTMLElement} */
export const card = (title, ...children) => element("section", "card stack", title && element("h2", {}, title), ...children);

/** @param {Child[]} children */
export const line = (...children) => element("div", "line", ...children);

/** @param {Child[]} children */
export const paragraph = (...children) => element("p", {}, ...children);

/** A message of the node as a sentence. It marks commands with backticks. @type {(text: string, style?: string) => HTMLElement} */
export function sentence(text, style = "") {
  const parts = (/[.!?]$/.test(text) ? text : `${text}.`).split("`");
  return element("p", `sentence ${style}`, ...parts.map((part, at) => (at % 2 ? element("code", {}, element("bdi", {}, part)) : part)));
}

/** @param {unknown} error */
export const problem = (error) => element("div", { role: "alert" }, sentence(error instanceof Error ? error.message : `${error}`, "bad"));

let newsTimer = 0;
/** Shows a short message, which a screen reader also speaks. @param {string} text */
export function tell(text) {
  fill(byId("news"), text);
  clearTimeout(newsTimer);
  newsTimer = setTimeout(() => fill(byId("news")), NEWS_MS);
}

/**
 * Does `work` unless `control` is busy. It is not disabled meanwhile, because that would lose the keyboard's place.
 * @type {(control: HTMLElement, work: () => unknown, onError: (error: unknown) => void) => Promise<void>}
 */
export async function whileBusy(control, work, onError) {
  if (control.ariaDisabled) return;
  const label = control.textContent;
  control.ariaDisabled = "true";
  const timer = setTimeout(() => document.querySelector("dialog:not(:has([aria-disabled]))") ?? fill(control, "Working…"), 1000);
  try {
    await work();
  } catch (error) {
    onError(error);
  }
  clearTimeout(timer);
  fill(control, label).ariaDisabled = null;
}

/** @type {(label: string, work: () => unknown, ...children: Child[]) => HTMLFormElement} */
export function form(label, work, ...children) {
  const [submit, outcome] = [element("button", "primary", label), element("div")];
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    fill(outcome);
    void whileBusy(submit, work, (error) => fill(outcome, problem(error)));
  };
  return element("form", { class: "stack", onsubmit }, ...children, outcome, submit);
}

let ids = 0;
/** @type {(style: string, label: string, control: HTMLElement, help: Child) => HTMLElement} */
function labelled(style, label, control, help) {
  control.id = `field-${ids++}`;
  const parts = [element("label", { for: control.id }, label), control];
  if (help) control.setAttribute("aria-describedby", `${control.id}-help`);
  const explanation = help && element("p", { class: "note", id: `${control.id}-help` }, help);
  return element("div", style, ...(style === "choice" ? parts.toReversed() : parts), explanation);
}

/** @type {(label: string, control: HTMLElement, help?: Child) => HTMLElement} */
export const field = (label, control, help) => labelled("field", label, control, help);

/** @type {(label: string, box: HTMLInputElement, help?: Child) => HTMLElement} */
export const choice = (label, box, help) => labelled("choice", label, box, help);

/** @param {Attributes} [attributes] */
export const textBox = (attributes) => element("input", { type: "text", autocomplete: "off", spellcheck: "false", ...attributes });

export const checkBox = (checked = false) => element("input", { type: "checkbox", checked });

/** @param {Record<string, string>} options The labels, by value. */
export const menu = (options) => element("select", {}, ...Object.entries(options).map(([value, label]) => element("option", { value }, label)));

/**
 * A box that shows what `load` returns, and says so while it waits and when it fails. Only the last load counts.
 * @template T
 * @param {() => Promise<T>} load
 * @param {(data: T) => Child[]} draw
 */
export function loaded(load, draw) {
  const box = element("div", "stack", note("Loading…"));
  let [turn, drawn] = [0, ""];
  /** With `isQuiet`, nothing is redrawn unless it has changed. */
  async function reload(isQuiet = false) {
    const own = ++turn;
    const timer = setTimeout(() => drawn || fill(box, note("Still waiting for the other machines to answer…")), SLOW_MS);
    try {
      const data = await load();
      if (own !== turn || (isQuiet && drawn === JSON.stringify(data))) return;
      drawn = JSON.stringify(data);
      keepingFocus(box, () => fill(box, ...draw(data)));
    } catch (error) {
      if (own !== turn) return;
      drawn = "";
      fill(box, problem(error), element("button", { type: "button", onclick: () => reload() }, "Try again"));
    } finally {
      clearTimeout(timer);
    }
  }
  void reload();
  return { box, reload };
}

/** Redraws `box`, and puts the focus back on the control with the same words. @type {(box: HTMLElement, redraw: () => unknown) => void} */
export function keepingFocus(box, redraw) {
  const before = box.contains(document.activeElement) ? document.activeElement : null;
  redraw();
  if (!before || before.isConnected) return;
  const controls = [.../** @type {NodeListOf<HTMLElement>} */ (box.querySelectorAll("a, button:enabled"))];
  (controls.find((one) => one.textContent === before.textContent && one.ariaLabel === before.ariaLabel) ?? controls[0])?.focus();
}

/** @type {(shown: string, onPrevious: (() => unknown) | false, onNext: (() => unknown) | false) => Child} */
export function pager(shown, onPrevious, onNext) {
  /** @type {(label: string, onclick: (() => unknown) | false) => HTMLElement} */
  const step = (label, onclick) => element("button", { type: "button", onclick, disabled: !onclick }, label);
  return (onPrevious || onNext) && element("div", "pager", step("Previous", onPrevious), note(shown), step("Next", onNext));
}

/** @type {(before: number, shown: number, total: number) => string} */
export const span = (before, shown, total) => [before + 1, " to ", before + shown, " of ", total].map((part) => part.toLocaleString("en")).join("");

/**
 * A list that comes a page at a time.
 * @template {List<any>} T
 * @param {(window: {offset: number, limit: number}) => Promise<T>} load
 * @param {(item: T["items"][number], list: T) => HTMLElement} rowOf
 * @param {(list: T) => Child} below What to say under the rows, which may be none.
 */
export function paged(load, rowOf, below, limit = 25) {
  let offset = 0;
  /** @returns {Promise<T>} */
  async function loadPage() {
    const list = await load({ offset, limit });
    if (list.items.length > 0 || offset === 0) return list;
    // The list has shrunk under this page.
    offset = 0;
    return loadPage();
  }
  /** @param {number} to */
  function turnTo(to) {
    offset = to;
    return view.reload();
  }
  /** @type {ReturnType<typeof loaded>} */
  const view = loaded(loadPage, (list) => [
    element("ul", "rows", ...list.items.map((item) => rowOf(item, list))),
    pager(span(offset, list.items.length, list.total), offset > 0 && (() => turnTo(offset - limit)), offset + limit < list.total && (() => turnTo(offset + limit))),
    below(list),
  ]);
  return { ...view, restart: () => turnTo(0) };
}

/** Calls `search` once the user has paused in typing. @type {(label: string, search: () => unknown) => HTMLInputElement} */
export function searchBox(label, search) {
  let timer = 0;
  const oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(search, 250);
  };
  return textBox({ type: "search", placeholder: label, "aria-label": label, oninput });
}
