// The members, their machines, and letting people in and out.
/** @import { Named, Ring } from "../common/types.js" */
/** @import { Audience, List, Member, Screen } from "./types.js" */
import { badge, element, fill, isolated, note } from "../common/dom.js";
import { count, joined, size } from "../common/format.js";
import { ringView } from "../common/ring.js";
import { get, post, state } from "./api.js";
import { card, checkBox, choice, field, form, heading, linkTo, loaded, menu, paged, paragraph, tell } from "./controls.js";
import { button, confirmed, postWithConsent } from "./dialogs.js";
import { LIMITS, handout } from "./links.js";

/** @typedef {List<Member> & {is_admin: boolean}} Members */

const REFRESH_MS = 8000;
const VOIDS_INVITES = "Every invite that was made so far stops working, whoever made it.";

/** @param {Screen} screen */
export function groupScreen({ signal }) {
  const reload = () => Promise.all([ring.reload(true), members.reload(true)]);
  const invite = element("div", "stack");
  /** @type {(body: object, news: string) => Promise<void>} */
  async function beginEpoch(body, news) {
    if (!(await postWithConsent("expel", body))) return;
    fill(invite);
    tell(news);
    await reload();
  }
  /** @param {Member} member */
  async function expel({ member_id: id, label }) {
    const release = checkBox();
    const isMeant = await confirmed(
      "Expel this member?",
      "Expel",
      paragraph(isolated(label ?? id), " can then no longer share with the group, and their machines leave it. They keep what they have fetched. This cannot be undone."),
      VOIDS_INVITES,
      choice("Also drop what they have shared", release, "It is lost, unless another member mirrors it."),
    );
    if (isMeant) await beginEpoch({ members: [id], release: release.checked }, "The member is expelled.");
  }
  /** @param {Member} member */
  async function appoint({ member_id: id, label }) {
    const power = paragraph(isolated(label ?? id), " can then expel members and reset the invites. The only way to take that back is to expel them.");
    if (await confirmed("Make this member an admin?", "Make admin", power)) await post("appoint", { member: id }).then(reload);
  }
  async function reset() {
    if (await confirmed("Reset the invites?", "Reset", `${VOIDS_INVITES} Everyone who has joined stays.`)) await beginEpoch({ members: [] }, "Every earlier invite is void.");
  }
  /** @param {Named} host */
  async function forget(host) {
    const effect = "This machine's health then no longer counts it as missing. If it returns, it counts again.";
    if (await confirmed("Is this machine gone for good?", "Stop waiting", effect)) await post("forget", { member: host.peer_id }).then(reload);
  }
  /** @type {(member: Member, all: Members) => HTMLElement} */
  function rowOf(member, { is_admin: mayRule }) {
    const name = member.label ?? "Without a name";
    const facts = joined(member.member_id.slice(0, 8), count(member.hosts.length, "machine"), member.leased_bytes && `takes ${size(member.leased_bytes)} in all copies`);
    const isSubject = mayRule && !member.is_this_home;
    return element(
      "li",
      {},
      element("div", "grow", isolated(name), member.is_this_home && element("strong", {}, " (you)"), note(facts)),
      member.is_admin && badge("", "admin"),
      isSubject && !member.is_admin && button("Make admin…", () => appoint(member), { "aria-label": `Make admin: ${name}` }),
      isSubject && button("Expel…", () => expel(member), { class: "danger", "aria-label": `Expel ${name}` }),
    );
  }
  /** @type {ReturnType<typeof loaded>} */
  const ring = loaded(
    () => get("ring", {}, signal),
    (/** @type {Ring} */ found) => [ringView(found, state().node?.peer_id, (host) => button("Stop waiting…", () => forget(host)))],
  );
  /** @type {ReturnType<typeof paged>} */
  const members = paged(
    (window) => /** @type {Promise<Members>} */ (get("members", window, signal)),
    rowOf,
    ({ total, is_admin: isAdmin }) =>
      element(
        "div",
        "stack",
        total === 1 && note("You are the only member, so your files have no copy elsewhere yet. Invite someone below."),
        isAdmin ? button("Reset the invites…", reset, { class: "danger" }) : note("Only an admin can expel members or reset the invites."),
      ),
  );
  let hosts = state().node?.neighbours;
  // Listing the members has every host count its leases, so it is repeated only when a machine has come or gone.
  const timer = setInterval(() => {
    if (document.hidden) return;
    void (hosts === state().node?.neighbours ? ring.reload(true) : reload());
    hosts = state().node?.neighbours;
  }, REFRESH_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  const { private: isPrivate, replicas = 0 } = state().group ?? {};
  return [
    heading("Group"),
    note(`This group keeps ${count(replicas, "copy", "copies")} of everything. ${isPrivate ? "Only members can fetch from it." : "Anyone who has a link can fetch from it."}`),
    card("Machines", ring.box),
    card("Members", members.box),
    card("Invite someone", inviteForm(invite), invite),
  ];
}

/** @param {HTMLElement} outcome */
function inviteForm(outcome) {
  const lasts = menu({ "7d": "7 days", "1d": "1 day", "": "Until the invites are reset" });
  async function make() {
    /** @type {{invite: string, audience: Audience}} */
    const { invite, audience } = await post("invite", { expires: lasts.value || null });
    const limit = LIMITS[audience] && element("p", "warn", `${LIMITS[audience]} See `, linkTo("health", {}, "", "Health"), " for what to do, and then make a new one.");
    fill(outcome, handout("invite", invite, note("Send it privately, because whoever has it can join. Your friend pastes it under Start."), limit));
  }
  return form("Make an invite", make, field("It works for", lasts));
}
