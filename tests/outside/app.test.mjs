// Each screen of the app in Chromium, against real nodes.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync, readdirSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { inspect, media, openPage, playAndSeek } from "./browser.mjs";
import { lab } from "./lab.mjs";

const AWKWARD = "<img src=x onerror=alert(1)>";

const press = (scope, name) => scope.getByRole("button", { name, exact: typeof name === "string" }).click();
const visit = (page, name) => page.getByRole("navigation", { name: "Screens" }).getByRole("link", { name }).click();
const see = (scope, text) => scope.getByText(text).first().waitFor();
const agree = (page, name) => press(page.getByRole("dialog").last(), name);

/** A running node with its app open. */
async function member(t, ...flags) {
  const [machines, page] = [lab(t), await openPage(t)];
  const node = await machines.node(...flags);
  await page.goto(node.run("ui", "--no-open").url);
  await page.getByRole("heading", { name: "Library" }).waitFor();
  return { machines, page, node };
}

test("one person founds a group, another joins, and a lost machine is restored", async (t) => {
  const [machines, page] = [lab(t), await openPage(t)];
  const mum = await machines.app();
  await page.goto(mum.url);
  await page.getByText("Found a group").click();
  await inspect(page, "start");
  await page.getByLabel("Your name").nth(1).fill("Mum");
  await page.keyboard.press("Enter");
  await see(page, "Only programs on this machine can reach it");
  await inspect(page, "started");
  await visit(page, "Group");
  await see(page, "You are the only member");
  await press(page, "Make an invite");
  await press(page, "Copy invite");
  await see(page, "The invite is copied");
  const invite = await page.evaluate(() => navigator.clipboard.readText());

  const [dad, other] = [await machines.app(), await page.context().newPage()];
  await other.goto(dad.url);
  await other.getByText("Join a group").click();
  await other.getByLabel("Invite").fill(invite.slice(0, -9));
  await press(other, "Join");
  await other.getByRole("alert").getByText(/invite/).waitFor();
  await other.getByLabel("Invite").fill(` "${invite}" `);
  await other.getByLabel("Your name").first().fill(AWKWARD);
  await press(other, "Join");
  await see(other, `You are in, ${AWKWARD}`);
  await other.close();
  await page.getByRole("button", { name: `Expel ${AWKWARD}` }).waitFor();
  await inspect(page, "group");

  mum.run("publish", machines.folder("photos", { a: "1" }), "--name", "photos", "--encrypt");
  await visit(page, "Settings");
  await page.getByLabel("Save the kit in").fill(machines.folder("stick", {}));
  await press(page, "Save a backup kit");
  await see(page, "The kit is saved as");
  await mum.kill();
  await see(page, "chordfs is not running any more");

  await page.goto((await machines.app()).url);
  await page.getByText("Restore from a backup kit").click();
  await page.getByLabel("Backup kit").setInputFiles(join(machines.scratch, "stick", readdirSync(join(machines.scratch, "stick"))[0]));
  await page.getByLabel("lost or stolen").check();
  await press(page, "Restore");
  await agree(page, "Put it out");
  await see(page, "and 1 publication");
  await agree(page, "Close");
  await visit(page, "Library");
  await page.getByRole("link", { name: "photos" }).waitFor();
  await visit(page, "Group");
  await press(page, `Expel ${AWKWARD}`);
  await see(page, "This cannot be undone");
  await inspect(page, "expel");
  await agree(page, "Expel");
  await see(page, "You are the only member");
  await press(page, "Reset the invites…");
  await agree(page, "Reset");
  await see(page, "Every earlier invite is void");
});

test("an expelled machine starts over and joins again, and a founder by mistake joins or restores", async (t) => {
  const { machines, page, node: mum } = await member(t, "--label", "Mum");
  const join = async (scope) => {
    await scope.getByLabel("Invite").fill(mum.run("invite").invite);
    await scope.getByLabel("Your name").first().fill("Kid");
    await press(scope, "Join");
    await see(scope, "You are in, Kid");
  };
  const found = async () => {
    await page.goto((await machines.app()).url);
    await page.getByText("Found a group").click();
    await press(page, "Found the group");
    await see(page, "You are in");
  };
  await found();
  await page.getByText("Did you mean to join").click();
  await join(page);
  mum.run("expel", "Kid", "--force");
  await page.getByRole("link", { name: "Restore or start over" }).click();
  await page.locator("summary", { hasText: "Start over" }).click();
  await press(page, "Start over…");
  await agree(page, "Start over");
  await see(page, "is set aside in");
  await agree(page, "Close");
  await page.getByText("Join a group").click();
  await join(page);

  const kit = `${machines.scratch}/mum.kit`;
  mum.run("backup", "-o", kit);
  await found();
  await page.getByText("Restore from a backup kit").click();
  await page.getByLabel("Backup kit").setInputFiles(kit);
  await press(page, "Restore");
  await see(page, "This machine has your place in the group");
});

test("files are dropped, picked and watched, and end with a link, a QR code and a web address", async (t) => {
  const { machines, page, node } = await member(t);
  await see(page, "You have shared nothing yet");
  await visit(page, "Share");
  await inspect(page, "share");
  const dataTransfer = await page.evaluateHandle(() => {
    const data = new DataTransfer();
    data.items.add(new File(["dear friend"], "letter.txt"));
    return data;
  });
  await page.getByText("Drop files or a folder here").dispatchEvent("drop", { dataTransfer });
  await press(page, "Share");
  await see(page, "letter.txt is shared");
  await see(page, "stored on only one machine");
  await page.getByRole("img", { name: "QR code of the link" }).waitFor();
  const link = await page.getByLabel("The link", { exact: true }).inputValue();
  assert.equal(node.run("ls", link).entries[0].size, 11);
  await press(page, "Make a web address");
  const url = await page.getByLabel("The web address", { exact: true }).inputValue();
  assert.equal(await (await fetch(url)).text(), "dear friend");
  await page.getByRole("img", { name: "QR code of the web address" }).waitFor();
  await inspect(page, "shared");
  await press(page, "Revoke");
  await agree(page, "Revoke");
  await see(page, "The web address is revoked");
  assert.equal((await fetch(url)).status, 404);

  await page.getByText("Share something else").click();
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), press(page, "Choose a folder…")]);
  await chooser.setFiles(machines.folder("notes", { "a/b": "1", c: randomBytes(3 << 20) }));
  await page.getByLabel("Name (optional)").fill("album");
  await press(page, "Share");
  await see(page, "2 files · 3.0 MiB · version 1 · encrypted");

  machines.folder("Pictures", { first: randomBytes(2 << 20) });
  await visit(page, "Share");
  await press(page, "Pick on this machine…");
  await press(page, "Pictures/");
  await page.getByRole("button", { name: "first" }).waitFor();
  await inspect(page, "picker");
  await agree(page, "Choose this folder");
  await page.getByLabel("Watch this folder").check();
  await page.getByLabel("List it for the group").check();
  await inspect(page, "share-options");
  await page.getByLabel("Name (optional)").fill("album");
  await press(page, "Share");
  await see(page, "will see the new files instead");
  await agree(page, "Share as a new version");
  await see(page, "listed for the group · watched");
  await visit(page, "Library");
  machines.folder("Pictures", { second: "2" });
  await see(page, "version 3, 3 versions kept");
});

test("a link is fetched in parts with no group, and the transfer outlives a tab and a restart", async (t) => {
  const [machines, first] = [lab(t), await openPage(t)];
  const far = await machines.node("--limit-up", "1M");
  const large = randomBytes(40 << 20);
  const { link } = far.run("publish", machines.folder("data", { large, small: "s", unwanted: "u" }), "--encrypt");
  let own = await machines.app();
  await first.goto(own.url);
  await first.getByText("Only fetch something").click();
  await first.getByRole("link", { name: "Paste a link" }).click();
  await first.getByLabel("Link").fill(link.slice(0, 60));
  await press(first, "Look inside");
  await first.getByRole("alert").getByText(/link/).waitFor();
  await inspect(first, "fetch");
  await first.getByLabel("Link").fill(link);
  await press(first, "Look inside");
  for (const name of ["large", "small"]) await first.getByLabel(`Choose ${name}`).check();
  assert.ok(!first.url().includes("link-"), "the key stays out of the browser's history");
  await press(first, "Save 2 chosen…");
  await agree(first, "Save");
  await see(first, /iB\/s · .* left/);
  await inspect(first, "transfers");
  await press(first, "Pause: data");
  await see(first, "Paused");
  await press(first, "Resume: data");
  await see(first, "Fetching");
  const page = await first.context().newPage();
  await first.close();
  await page.goto(own.url.replace(/#.*/, "#transfers"));
  await see(page, "Fetching");
  await own.kill();
  far.run("set", "limit-up", "off");
  own = await own.start("ui", "--no-open");
  await page.goto(own.url);
  await visit(page, "Transfers");
  await see(page, "Fetched");
  const saved = join(machines.scratch, "Downloads", "data");
  assert.deepEqual(readdirSync(saved), ["large", "small"]);
  assert.ok(readFileSync(join(saved, "large")).equals(large));
});

test("the library finds, shows, mirrors, compares, reverts and withdraws", async (t) => {
  const { machines, page, node } = await member(t, "--label", "Mum");
  const dad = await machines.node("--join", node.run("invite").invite, "--label", "Dad");
  await machines.node("--join", node.run("invite").invite, "--label", "Attic");
  const scratch = await page.context().newPage();
  const made = await Promise.all([20, 110, 200, 290].map((hue) => media(scratch, hue)));
  await scratch.close();
  const pictures = Object.fromEntries(made.map(({ picture }, at) => [`beach ${at * 4 + 1}.png`, picture]));
  const folder = machines.folder("Pictures", { ...pictures, "clip.webm": made[0].video, "2025/notes.txt": AWKWARD });
  node.run("publish", folder, "--name", "Holiday", "--encrypt", "--times", "--listed", "-m", AWKWARD);
  node.run("publish", machines.folder("Pictures", { "later.txt": "x" }), "--name", "Holiday");
  dad.run("publish", machines.folder("recipes", { soup: "leek" }), "--name", "Recipes", "--listed", "--keywords", "cooking");
  await page.getByRole("link", { name: "Recipes" }).waitFor();
  await see(page, "3 of 3 copies");
  await inspect(page, "library");
  await page.getByRole("searchbox").fill("cooking");
  await page.locator("section", { hasText: "Found by keyword" }).getByRole("link", { name: "recipes" }).waitFor();
  await page.getByRole("searchbox").fill("");

  await page.getByRole("link", { name: "Recipes", exact: true }).click();
  await press(page, "Keep a copy here…");
  await page.getByLabel("Also keep it as ordinary files").check();
  await agree(page, "Keep a copy");
  await see(page, "Kept on this machine");
  assert.ok(existsSync(join(machines.scratch, "Downloads", "recipes", "soup")));
  await visit(page, "Library");
  await page.getByRole("link", { name: "Recipes" }).nth(1).click();
  await press(page, "Stop keeping a copy…");
  await agree(page, "Stop keeping it");
  await page.getByRole("button", { name: "Keep a copy here…" }).waitFor();

  await visit(page, "Library");
  await page.getByRole("link", { name: "Holiday" }).first().click();
  await page.waitForFunction(() => document.images.length === 4 && [...document.images].every((image) => image.naturalWidth === 320));
  assert.deepEqual(await page.locator(".gallery a").allTextContents(), [1, 5, 9, 13].map((number) => `beach ${number}.png`));
  await inspect(page, "folder");
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByText("Download as zip").click()]);
  assert.equal(await download.failure(), null);
  await page.getByRole("link", { name: "clip.webm" }).click();
  await playAndSeek(page);
  await page.goBack();
  await page.getByRole("link", { name: "2025" }).click();
  await page.getByRole("link", { name: "notes.txt" }).click();
  assert.equal(await page.locator("pre").textContent(), AWKWARD);
  await page.reload();
  await page.getByRole("link", { name: "Holiday" }).click();

  await page.getByRole("link", { name: "Versions" }).click();
  await see(page, AWKWARD);
  await inspect(page, "versions");
  await press(page, "Changes in version 2");
  await page.getByRole("dialog").getByRole("listitem").filter({ hasText: "later.txt" }).getByText("added").waitFor();
  await page.keyboard.press("Escape");
  await page.getByRole("link", { name: "Version 1" }).click();
  await press(page, "Share…");
  assert.match(await page.getByLabel("The link", { exact: true }).inputValue(), /@1$/);
  await page.keyboard.press("Escape");
  await page.goBack();
  await press(page, "Go back to version 1");
  await agree(page, "Go back");
  await see(page, "Version 3 has the files of version 1");
  await page.getByText("Open the newest").click();
  await press(page, "Withdraw…");
  await see(page, "and all its earlier versions will no longer be kept");
  await page.keyboard.press("Enter");
  assert.equal(node.run("list").items.length, 3, "the key that was pressed without a thought has cancelled");
  await press(page, "Withdraw…");
  await agree(page, "Withdraw");
  await see(page, "You have shared nothing yet");
});

test("chordfs is paused, resumed and quit from the settings", async (t) => {
  const { page, node } = await member(t);
  await visit(page, "Settings");
  await page.getByLabel("Start chordfs when I log in").waitFor();
  await press(page, "Pause for an hour");
  await see(page, "chordfs is paused until");
  assert.equal(node.run("status").paused, true);
  await inspect(page, "paused");
  await press(page, "Resume");
  await page.getByText("chordfs is paused").waitFor({ state: "detached" });
  await press(page, "Quit chordfs");
  await agree(page, "Quit");
  await see(page, "chordfs is not running any more");
});

test("health tells of a lost host, and settings change with the keyboard alone", async (t) => {
  const { machines, page, node } = await member(t);
  const other = await machines.node("--join", node.run("invite").invite, "--label", AWKWARD);
  node.run("publish", machines.folder("a", { a: "1" }));
  await other.kill();
  await visit(page, "Health");
  await page.getByRole("listitem").filter({ hasText: AWKWARD }).first().waitFor({ timeout: 90_000 });
  await inspect(page, "health");
  await press(page, "Check everything now");
  await see(page, "The check has found");
  await press(page, "Free unused space");
  await see(page, "freed");
  await page.getByText("See the machines").first().click();
  await press(page, "Stop waiting…");
  await agree(page, "Stop waiting");
  await page.getByText("away").first().waitFor({ state: "detached" });

  await visit(page, "Settings");
  await page.getByLabel("Your name").waitFor();
  for (const text of ["Mum", "plenty"]) {
    await page.keyboard.press("Tab");
    await page.keyboard.type(text);
  }
  await page.keyboard.press("Enter");
  await see(page, "Space for the group's files: expected a size");
  await page.getByText("Network", { exact: true }).click();
  await inspect(page, "settings");
  await page.getByLabel("Space for").fill("100 MiB");
  await page.keyboard.press("Enter");
  await see(page, "Saved.");
  assert.deepEqual([node.run("status").quota, node.run("set").settings.label], [100 << 20, ["Mum"]]);
});

test("no other page can read the app or drive it, and an address works once", async (t) => {
  const { machines, page, node } = await member(t, "--http", "127.0.0.1:0");
  const app = new URL(page.url()).origin;
  const key = await page.evaluate(() => localStorage.getItem("chordfs-key"));
  assert.equal(await page.evaluate(() => document.cookie), "");
  const script = "<script>document.title = localStorage.getItem('chordfs-key')</script>";
  const { id } = node.run("publish", machines.folder("site", { "index.html": "<p>", "a.html": script, "a.svg": `<svg xmlns="http://www.w3.org/2000/svg">${script}</svg>` }));
  for (const path of ["a.html", "a.svg"]) {
    const open = (url) => location.assign(url);
    await Promise.all([page.waitForEvent("download"), page.evaluate(open, `/api/content?target=${id}&path=${path}&key=${key}`)]);
  }

  // A server of another user is at the same host, so the browser sends it the cookie. Even the key does not help it.
  const neighbour = createServer((_, response) => response.setHeader("content-type", "text/html").end("<p>")).listen(0, "127.0.0.1");
  t.after(() => neighbour.close());
  await once(neighbour, "listening");
  for (const url of [`${node.http}get/${id}/`, `http://127.0.0.1:${neighbour.address().port}/`]) {
    const other = await page.context().newPage();
    const statuses = [];
    other.on("response", (response) => response.url().startsWith(`${app}/api`) && statuses.push(response.status()));
    await other.goto(url);
    const outcomes = await other.evaluate(async ([app, key]) => {
      const [call, credentials] = [(path) => `${app}/api/${path}?key=${key}`, "include"];
      const body = JSON.stringify({ name: "label", values: ["taken"] });
      const frame = Object.assign(document.createElement("iframe"), { src: app });
      await new Promise((resolve) => document.body.append(Object.assign(frame, { onload: resolve })));
      const attempts = [
        fetch(call("state"), { credentials }),
        fetch(call("settings"), { method: "POST", credentials, body, headers: { "content-type": "application/json" } }),
        fetch(call("settings"), { method: "POST", credentials, body, mode: "no-cors" }),
      ];
      return (await Promise.allSettled(attempts)).map(({ status }) => status);
    }, [app, key]);
    assert.deepEqual(outcomes, ["rejected", "rejected", "rejected"]);
    assert.ok(!statuses.includes(200) && (await other.frames()[1].locator("#menu").count()) === 0);
  }
  assert.deepEqual(node.run("set").settings.label, []);

  const { url } = node.run("ui", "--no-open");
  for (const text of ["Library", "its address was used already"]) {
    const stranger = await page.context().browser().newPage();
    await stranger.goto(url);
    await (text === "Library" ? stranger.getByRole("heading", { name: text }).waitFor() : see(stranger, text));
  }
});
