// Pasting a link.
import { element } from "../common/dom.js";
import { get } from "./api.js";
import { card, field, form, go, heading } from "./controls.js";

export function fetchScreen() {
  const link = element("textarea", { class: "secret", rows: 3, required: true, spellcheck: "false" });
  async function look() {
    if (/^\s*https?:/i.test(link.value) && !link.value.includes("/get/")) throw new Error("that is a web address, which opens in any browser; paste it into the address bar");
    if (/chordfs:invite-/i.test(link.value)) throw new Error("that is an invite to a group; paste it under Start");
    if (/chordfs:(kit|token)-/i.test(link.value)) throw new Error("that is a secret key and no link; do not pass it on");
    await get("open", { target: link.value }).catch((error) => {
      throw /^[^:]{1,40}$/.test(link.value.trim()) && error.status === 404 ? new Error("that is not a link, and you have shared nothing under that name") : error;
    });
    go("item", { target: link.value });
  }
  const help = "It begins with chordfs:link-. Nothing is saved until you have seen what it holds.";
  return [heading("Fetch"), card(null, form("Look inside", look, field("Link", link, help)))];
}
