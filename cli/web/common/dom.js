// Building pages. Whatever users or peers wrote goes in as text, never as markup.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

/**
 * Makes an element. An attribute such as `onclick` takes a listener, and one that is false or null is left out.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string | Attributes} [attributes] A string stands for the class.
 * @param {Child[]} children
 */
export function element(tag, attributes = {}, ...children) {
  return fill(withAttributes(document.createElement(tag), attributes), ...children);
}

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => SVGElement} */
export const svgElement = (tag, attributes, ...children) =>
  fill(withAttributes(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes), ...children);

/** @type {<T extends Element>(target: T, attributes: string | Attributes) => T} */
function withAttributes(target, attributes) {
  for (const [name, value] of Object.entries(typeof attributes === "string" ? { class: attributes || null } : attributes)) {
    if (typeof value === "function") target.addEventListener(name.slice("on".length), value);
    else if (value !== false && value !== null && value !== undefined) target.setAttribute(name, value === true ? "" : `${value}`);
  }
  return target;
}

/**
 * Replaces the children of `parent`.
 * @type {<T extends Element>(parent: T, ...children: Child[]) => T}
 */
export function fill(parent, ...children) {
  parent.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
  return parent;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * A user's text, set apart so that its direction of writing cannot reorder what stands beside it.
 * @param {string} text
 */
export const isolated = (text) => element("bdi", {}, text);

/** @param {Child[]} children */
export const note = (...children) => element("p", "note", ...children);

/** @type {(mood: string, text: string) => HTMLElement} */
export const badge = (mood, text) => element("span", `badge ${mood}`, text);

/**
 * Returns a function that calls `draw` only for data that differs from the last. That keeps focus and selections.
 * @type {<T>(draw: (data: T) => unknown) => (data: T) => void}
 */
export function whenChanged(draw) {
  /** @type {string | undefined} */
  let drawn;
  return (data) => {
    const text = JSON.stringify([data]);
    if (text !== drawn) draw(data);
    drawn = text;
  };
}
