// The first screen: getting into a group.
/** @import { Child } from "../common/dom.js" */
/** @import { Member, Screen } from "./types.js" */
import { element, isolated } from "../common/dom.js";
import { count } from "../common/format.js";
import { post, refresh, state } from "./api.js";
import { card, checkBox, choice, field, form, go, heading, line, linkTo, paragraph, sentence, textBox } from "./controls.js";
import { button, confirmed, postWithConsent, show } from "./dialogs.js";
import { reachCard } from "./reach.js";

const NAME_HELP = "The other members see this name.";
const MAX_KIT_BYTES = 1 << 16;

/** @param {Screen} screen */
export function startScreen({ signal }) {
  const { group, label, node, phase, problem } = state();
  if (!group) {
    return [
      heading("Welcome to chordfs"),
      paragraph("A group keeps its members' files on each other's machines, so that a file stays when its owner's machine is off or lost."),
      way("Join a group", joinForm()),
      way("Found a group", foundForm()),
      way("Restore from a backup kit", restoreForm()),
      way("Only fetch something", paragraph("You need no group to fetch what someone has sent you a link to."), linkTo("fetch", {}, "button primary", "Paste a link")),
    ];
  }
  const isOut = phase === "stopped" && problem !== null;
  const slips = !node?.neighbours && [
    !group.private && !isOut && way("Did you mean to join someone else's group?", joinForm()),
    way("Restore from a backup kit", restoreForm()),
    way("Start over", paragraph("This is for a machine that was put out of its group, or that has founded one by mistake."), button("Start over…", startOver)),
  ];
  if (isOut) return [heading("This machine is not taking part"), ...(slips || [])];
  return [
    heading(...(label ? ["You are in, ", isolated(label)] : ["You are in"])),
    reachCard(signal),
    card(
      "What next",
      line(linkTo("share", {}, "button primary", "Share something"), linkTo("group", {}, "button", "Invite friends"), linkTo("settings", {}, "button", "Make a backup kit")),
    ),
    ...(slips || []),
  ];
}

async function startOver() {
  const loss = "This machine then belongs to no group, and can join one as a new member. It stops keeping what you have shared, and the links of your names get no new versions.";
  if (!(await confirmed("Start over?", "Start over", loss, "Your own files are not touched, and your present keys are set aside."))) return;
  /** @type {{earlier: string}} */
  const { earlier } = await post("start-over");
  await refresh();
  await show("Started over", [paragraph("What this machine had is set aside in ", isolated(earlier), ". Delete that folder once you are sure that you do not need it.")]);
}

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
const way = (title, ...children) =>
  element("details", { class: "card", name: "way" }, element("summary", {}, title), element("div", "stack", ...children));

function joinForm() {
  const [invite, label] = [element("textarea", { class: "secret", rows: 3, required: true, spellcheck: "false" }), textBox({ value: state().label })];
  async function join() {
    if (!(await postWithConsent("join", { invite: invite.value, label: label.value }))) return;
    await refresh();
    go("start");
  }
  return form("Join", join, field("Invite", invite, "A member makes one under Group. It begins with chordfs:invite-."), field("Your name", label, NAME_HELP));
}

function foundForm() {
  const [label, isPrivate] = [textBox({ value: state().label }), checkBox()];
  const found = () => post("found", { label: label.value, private: isPrivate.checked }).then(refresh);
  const privacy = "Links then work for members alone, and others need a web address. This cannot be changed later. You can encrypt what you share either way.";
  return form("Found the group", found, field("Your name", label, NAME_HELP), choice("Only members can fetch", isPrivate, privacy));
}

/** @param {HTMLInputElement} input */
export async function kitIn(input) {
  const file = input.files?.[0];
  if (file && file.size > MAX_KIT_BYTES) throw new Error("that file is too large to be a backup kit; a kit's name ends in .kit");
  return file?.text();
}

function restoreForm() {
  const [kit, isLost, peer] = [element("input", { type: "file", required: true }), checkBox(), textBox({ placeholder: "friend.example.org:7440" })];
  async function restore() {
    const loss = "The old machine can then never act as you again, even if you find it. What you have shared stays.";
    if (isLost.checked && !(await confirmed("Put the old machine out of the group?", "Put it out", loss))) return;
    /** @type {{publications: number, members: Member[], untold_hosts: string[], is_secret_valid: boolean} | null} */
    const done = await postWithConsent("restore", { kit: await kitIn(kit), lost: isLost.checked, peer: peer.value.trim() || null }).catch(async (error) => {
      await refresh();
      if (kit.isConnected) throw error;
      // The keys have come back, so the screen was drawn anew without this form.
      await show("Not all is restored", [sentence(error.message), paragraph("Once another member's machine is on, restore from the same kit again under Start.")]);
      return null;
    });
    if (!done) return;
    await refresh();
    go("start");
    await show("Restored", [
      paragraph(`This machine has your place in the group, and ${count(done.publications, "publication")}, counting each version. A kit holds no settings, mirrors, watched folders or web addresses, so set those up again.`),
      isLost.checked && paragraph("Look under Group for members whom you do not know."),
      isLost.checked && done.is_secret_valid && element("p", "warn", "A thief can still read what the group shares, and can join as a new member. Ask an admin to reset the invites."),
      done.untold_hosts.length > 0 && element("p", "warn", `The old machine is still let in by ${count(done.untold_hosts.length, "host")}.`),
    ]);
  }
  return form(
    "Restore",
    restore,
    field("Backup kit", kit),
    choice("The old machine was lost or stolen", isLost, "This puts it out of the group."),
    field("A member's address", peer, "You need this only if the machines in the kit have moved."),
  );
}
