// Handing something on: its link, a QR code and web addresses.
/** @import { Child } from "../common/dom.js" */
/** @import { Audience, List, Opened, ShortUrl } from "./types.js" */
import { element, fill, note, svgElement } from "../common/dom.js";
import { dateOf, joined } from "../common/format.js";
import { get, post, refresh, state } from "./api.js";
import { field, form, line, loaded, menu, paged, paragraph, tell, textBox } from "./controls.js";
import { button, confirmed } from "./dialogs.js";

const GATEWAY_PORT = 7441;

/** @type {Record<Audience, string>} */
export const LIMITS = {
  nobody: "It does not work at present.",
  machine: "It works only on this machine.",
  network: "It works only within your own network.",
  internet: "",
};

/** @type {(label: string, text: string) => HTMLElement} */
function qrCode(label, text) {
  const box = element("div", "qr");
  /** @param {{rows: string[]}} code */
  const draw = ({ rows }) => {
    const squares = rows.flatMap((row, y) => [...row.matchAll(/1+/g)].map((run) => `M${run.index} ${y}h${run[0].length}v1h-${run[0].length}z`));
    // A scanner needs a white margin of four squares.
    const frame = { viewBox: `-4 -4 ${rows.length + 8} ${rows.length + 8}`, "shape-rendering": "crispEdges" };
    fill(box, svgElement("svg", { ...frame, role: "img", "aria-label": `QR code of the ${label}` }, svgElement("path", { d: squares.join("") })));
  };
  post("qr", { text }).then(draw, () => fill(box, note("No QR code could be made of this.")));
  return box;
}

/** Shows `text` to copy and as a QR code. @type {(label: string, text: string, ...beside: Child[]) => HTMLElement} */
export function handout(label, text, ...beside) {
  const box = textBox({ class: "grow secret", readonly: true, value: text, "aria-label": `The ${label}`, onfocus: () => box.select() });
  const copy = button(`Copy ${label}`, () => navigator.clipboard.writeText(text).then(() => tell(`The ${label} is copied.`)));
  return element("div", "with-code", element("div", "stack", line(box, copy), ...beside), qrCode(label, text));
}

/** The ways to hand on `target`, or only its part at `path`. @type {(target: string, path?: string) => HTMLElement} */
export function waysToShare(target, path = "") {
  return loaded(
    () => get("open", { target }),
    (/** @type {Opened} */ opened) => {
      const { version, encrypted, kept, in_own_group: isInGroup } = opened;
      const whole = (kept.find((item) => item.kind === "published")?.link ?? opened.link)?.replace(/@\d+$/, "");
      const link = whole && whole + (version?.is_fixed ? `@${version.number}` : "");
      const readers = isInGroup && state().group?.private ? "Members of your group who have this link" : "Whoever has this link";
      const later = version && (version.is_fixed ? " It shows this version, but also opens the others." : " It also leads to later versions.");
      return [
        !path && link && element("h3", {}, "For people with chordfs"),
        !path && link && handout(
          "link",
          link,
          note(`${readers} can fetch it${encrypted ? ", because the link holds the key" : ""}.${later ?? ""}`),
          isInGroup && element("p", "warn", LIMITS[state().audience ?? "internet"]),
        ),
        element("h3", {}, "For people with only a browser"),
        isInGroup ? webAddresses(target, path, version?.name ?? opened.id) : note("Only a member of the group that keeps this can make a web address for it."),
      ];
    },
  ).box;
}

/** @type {(target: string, path: string, subject: string) => HTMLElement} */
function webAddresses(target, path, subject) {
  const lasts = menu({ "7d": "7 days", "1d": "1 day", "30d": "30 days", "": "Until I revoke it" });
  /** @type {(window: {offset: number, limit: number}) => Promise<List<ShortUrl>>} */
  const load = (window) => get("urls", { subject, ...window });
  /** @type {ReturnType<typeof paged>} */
  const list = paged(load, (url) => element("li", {}, element("div", "grow", webAddress(url, list.reload))), () => null, 3);
  async function make() {
    if (!state().has_gateway) {
      await post("settings", { name: "http", values: [state().audience === "machine" ? "127.0.0.1:0" : `0.0.0.0:${GATEWAY_PORT}`] });
      await refresh();
    }
    await post("urls", { target, path, expires: lasts.value || null });
    await list.restart();
  }
  const first = state().has_gateway ? "" : " Making the first one has this machine start to serve web pages.";
  const what = `A web address opens this ${path ? "part" : "publication"} and nothing else, for anyone who has it, while chordfs runs here.${first}`;
  return element("div", "stack", form("Make a web address", make, paragraph(what), field("It works for", lasts)), list.box);
}

/** @type {(url: ShortUrl, onRevoked: () => unknown) => HTMLElement} */
function webAddress({ url, title, version, expires, audience }, onRevoked) {
  async function revoke() {
    if (!(await confirmed("Revoke this web address?", "Revoke", "It stops working for good. Whoever has downloaded the files keeps them."))) return;
    await post("revoke", { url });
    tell("The web address is revoked.");
    await onRevoked();
  }
  const remedy = audience === "network" ? " For friends elsewhere, forward its port in your router, and enter the public web address under Settings." : "";
  return handout(
    "web address",
    url,
    note(joined(`Opens ${title}`, version && `version ${version}`, expires ? `until ${dateOf(expires)}` : "until you revoke it")),
    element("p", "warn", LIMITS[audience] + remedy),
    button("Revoke", revoke, { class: "danger" }),
  );
}
