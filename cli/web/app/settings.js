// Settings, and the backup kit.
import { element, fill, isolated, note } from "../common/dom.js";
import { get, post, refresh, state } from "./api.js";
import { card, checkBox, choice, field, form, heading, loaded, paragraph, tell, textBox } from "./controls.js";
import { folderBox } from "./picker.js";
import { runningCard } from "./running.js";
import { kitIn } from "./start.js";

/** @typedef {{settings: Record<string, string[]>, has_kit: boolean, home: string}} Saved */
/** @typedef {[name: string, label: string, usual: string | boolean, help: string]} Setting A switch has `true` or `false` as its default. */

/** @type {Setting[]} */
const EVERYDAY = [
  ["label", "Your name", "", "The other members see this name."],
  ["quota", "Space for the group's files", "20 GiB", "If you lower it, what no longer fits moves to other machines first."],
  ["limit-up", "Upload limit", "No limit", "Such as 2 MB/s or 16 Mbit/s."],
  ["limit-down", "Download limit", "No limit", ""],
  ["limit-hours", "Hours of those limits", "All day", "Such as 08:00-23:00. At other times there is no limit."],
];
/** @type {Setting[]} */
const NETWORK = [
  ["port-map", "Ask the router to let friends in", false, "This opens the node to the internet."],
  ["rendezvous", "Let friends find this machine when its address changes", false, "Its public address is then kept in BitTorrent's directory, where whoever has one of the group's links can see it."],
  ["lan", "Find the other machines on this network", true, ""],
  ["relay", "Pass friends on to members who cannot be reached", true, ""],
  ["share", "Exchange pieces with others who fetch the same", true, "Downloads are faster, and those people see your IP address."],
  ["listen", "Listen for other members at", "The usual port on every network", "Separate several addresses with spaces."],
  ["announce", "Public address", "None", "Give this if you have forwarded the port by hand, as in 203.0.113.7:7440."],
  ["http", "Serve web pages at", "Off", "Web addresses need this, as in 0.0.0.0:7441."],
  ["web-address", "Public web address", "None", "How visitors reach those pages, as in https://files.example.org."],
];
const LISTS = ["listen", "announce"];

export function settingsScreen() {
  const view = loaded(
    () => get("settings"),
    (/** @type {Saved} */ saved) => [
      card(null, formFor(EVERYDAY, saved, "Save")),
      runningCard(),
      state().group && backupCard(saved.has_kit),
      element("details", "card", element("summary", {}, "Network"), formFor(NETWORK, saved, "Save the network settings")),
      note("Everything is kept in ", isolated(saved.home), "."),
    ],
  );
  return [heading("Settings"), view.box];
}

/** @type {(settings: Setting[], saved: Saved, label: string) => HTMLElement} */
function formFor(settings, saved, label) {
  const fields = settings.map(([name, title, usual, help]) => {
    const text = saved.settings[name].join(" ");
    const isSwitch = typeof usual === "boolean";
    const box = isSwitch ? checkBox(text ? text === "on" : usual) : textBox({ value: text, placeholder: usual });
    const read = () => (isSwitch ? (box.checked ? "on" : "off") : box.value.trim());
    return { name, title, box, read, before: read(), view: (isSwitch ? choice : field)(title, box, help) };
  });
  async function save() {
    const effects = [];
    for (const one of fields.filter(({ read, before }) => read() !== before)) {
      const text = one.read();
      try {
        const values = (LISTS.includes(one.name) ? text.split(/[\s,]+/) : [text]).filter(Boolean);
        effects.push(/** @type {{effect: string}} */ (await post("settings", { name: one.name, values })).effect);
        one.before = text;
      } catch (error) {
        one.box.focus();
        const saved = effects.length ? "The changes above this one are saved. " : "";
        throw new Error(`${saved}${one.title}: ${error instanceof Error ? error.message : error}`, { cause: error });
      }
    }
    await refresh();
    if (effects.includes("at_restart")) tell("Saved. Another program runs the node, and uses this after its next start.");
    else tell(effects.length ? "Saved." : "Nothing has changed.");
  }
  return form(label, save, ...fields.map(({ view }) => view));
}

/** @param {boolean} hasKit */
function backupCard(hasKit) {
  const [[folder, box], earlier] = [folderBox("Save the kit in", ""), element("input", { type: "file" })];
  const outcome = element("div", { class: "stack", role: "status" }, hasKit ? paragraph("You have made a kit. It stays good for whatever you share later.") : element("p", "warn", "You have no kit yet."));
  async function backUp() {
    /** @type {{path: string, has_recovery_key: boolean, names_other_hosts: boolean}} */
    const done = await post("backup", { folder: folder.value, earlier: await kitIn(earlier) });
    fill(
      outcome,
      element("p", "good", "The kit is saved as ", isolated(done.path), "."),
      !done.has_recovery_key && element("p", "warn", "This kit cannot put a stolen machine out of the group. Keep your first kit too, or choose it below and save again."),
      !done.names_other_hosts && element("p", "warn", "The kit knows of no other machine yet. Save it again in the same place once a friend has joined."),
    );
  }
  return card(
    "Backup kit",
    paragraph("If this machine is lost, this small file gives a new one your place in the group and all that you have shared. Whoever has it can do the same, so keep it secret, on a USB stick for example."),
    outcome,
    form("Save a backup kit", backUp, box, hasKit && field("Your first kit (optional)", earlier, "With it, the new kit can also put a stolen machine out of the group.")),
  );
}
