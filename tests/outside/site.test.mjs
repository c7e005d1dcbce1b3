// What visitors get in Chromium: published sites, and the pages for files and folders.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { build } from "vite";
import { inspect, media, openPage, playAndSeek } from "./browser.mjs";
import { lab } from "./lab.mjs";

const FONT = new URL(import.meta.resolve("@fontsource/roboto-mono/files/roboto-mono-latin-400-normal.woff2"));

async function buildSite(machines) {
  const root = machines.folder("site", {
    "index.html": `<!doctype html><meta charset=utf-8><body><script type=module src="./main.js"></script>`,
    "main.js": `import "./style.css";
      import data from "./data.json?url";
      Promise.all([fetch(data).then((reply) => reply.json()), import("./later.js"), document.fonts.load("1em Mono")])
        .then(([{ word }, { more }, [font]]) => (document.body.textContent = [word, more, font.status].join()));`,
    "later.js": `export const more = "module";`,
    "style.css": `@font-face { font-family: Mono; src: url(./mono.woff2) } body { font-family: Mono }`,
    "data.json": `{"word": "data"}`,
    "mono.woff2": readFileSync(FONT),
  });
  await build({ root, base: "./", configFile: false, logLevel: "error", build: { assetsInlineLimit: 0 } });
  return join(root, "dist");
}

test("a site built with Vite works, and reads neither the dashboard nor a private ring", async (t) => {
  const [machines, page] = [lab(t), await openPage(t)];
  const open = await machines.node("--http", "127.0.0.1:0");
  const closed = await machines.node("--http", "127.0.0.1:0", "--private");
  const secret = `${closed.http}get/${closed.run("publish", machines.folder("secret", { a: "x" })).id}/a`;
  assert.equal(await (await fetch(secret)).text(), "x", "a local program can read it");
  const canRead = (urls) =>
    page.evaluate((urls) => Promise.all(urls.map((url) => fetch(url).then(() => true, () => false))), urls);
  const guarded = [secret, ...[open, closed].flatMap(({ http }) => [http, `${http}api/status`, `${http}metrics`])];

  await page.goto(`${open.http}get/${open.run("publish", await buildSite(machines)).id}/`);
  await page.getByText("data,module,loaded").waitFor();
  assert.deepEqual(await canRead([page.url(), ...guarded]), [true, ...guarded.map(() => false)]);

  await page.goto(`${closed.http}get/${closed.run("publish", machines.folder("page", { "index.html": "<p>" })).id}/`);
  assert.deepEqual(await canRead(guarded), guarded.map(() => false));
});

test("a page is shown in the encoding that it declares, or else in UTF-8", async (t) => {
  const [machines, page] = [lab(t), await openPage(t)];
  const node = await machines.node("--http", "127.0.0.1:0");
  const pages = {
    "declared.html": Buffer.from("<meta charset=windows-1252><p>café", "latin1"),
    "equiv.html": Buffer.from(`<META HTTP-EQUIV="Content-Type" CONTENT="text/html; CHARSET=iso-8859-1"><p>café`, "latin1"),
    "plain.html": "<p>café",
  };
  const { id } = node.run("publish", machines.folder("pages", pages));
  for (const name of Object.keys(pages)) {
    await page.goto(`${node.http}get/${id}/${name}`);
    assert.equal(await page.locator("p").textContent(), "café", name);
  }
});

const SITE = {
  "index.html": `<!doctype html><meta charset=utf-8><a href=next.html target=_blank>Open</a> <a href=next.html download>Save</a>
    <button onclick="this.after(confirm('Sure?'))">Ask</button><form action=next.html><input type=submit value=Send></form>`,
  "next.html": "<p>next",
  "worker.js": `postMessage("worked")`,
};

async function useSite(page) {
  const [popup] = await Promise.all([page.context().waitForEvent("page"), page.getByText("Open").click()]);
  await popup.getByText("next").waitFor();
  page.once("dialog", (dialog) => dialog.accept());
  await page.getByText("Ask").click();
  await page.getByText("true").waitFor();
  await page.getByText("Send").click();
  await page.getByText("next").waitFor();
  await page.goBack();
}

test("a site has an origin of its own where that is possible, and a wide sandbox elsewhere", async (t) => {
  const [machines, page] = [lab(t), await openPage(t)];
  const node = await machines.node("--http", "127.0.0.1:0", "--private");
  const [site, other] = [SITE, { "index.html": "<p>other" }].map((files, at) => `get/${node.run("publish", machines.folder(`${at}`, files)).id}/`);
  await page.goto(node.http + site);
  await useSite(page);
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByText("Save").click()]);
  assert.equal(download.suggestedFilename(), "next.html");
  assert.equal(await page.evaluate(() => new Promise((resolve) => (new Worker("worker.js").onmessage = ({ data }) => resolve(data)))), "worked");
  await page.evaluate(() => localStorage.setItem("secret", "1"));
  assert.deepEqual(await page.evaluate((paths) => Promise.all(paths.map(async (path) => (await fetch(`/${path}`)).ok)), [site, other, "api/status"]), [true, false, false]);
  await page.goto(new URL(`/${other}`, page.url()).href);
  await page.getByText("other").waitFor();
  assert.equal(await page.evaluate(() => localStorage.length), 0);

  const proxied = await page.context().browser().newPage({ extraHTTPHeaders: { "x-forwarded-for": "203.0.113.9" } });
  node.run("set", "http-open", "content");
  await proxied.goto(node.http + site);
  assert.equal(await proxied.evaluate(() => origin), "null");
  await useSite(proxied);
});

test("a folder has a page with its pictures and players, also in a private ring", async (t) => {
  const [machines, page] = [lab(t), await openPage(t)];
  const [node, { picture, video }] = [await machines.node("--http", "127.0.0.1:0", "--private"), await media(page)];
  const awkward = `"><img src=x onerror=alert(1)>.txt`;
  const many = Object.fromEntries(Array.from({ length: 205 }, (_, at) => [`many/${at}`, "x"]));
  const files = { 10: "ten", 2: "two", [awkward]: "<b>text", "clip.webm": video, "1.png": picture, "2.png": picture, ...many };
  const { link } = node.run("publish", machines.folder("Holiday", files), "--name", "holiday", "--encrypt", "--times");
  await page.goto(`${node.http}get/${link}`);
  assert.equal(await page.title(), "holiday");
  assert.deepEqual(await page.locator("tbody a").allTextContents(), ["many/", awkward, "2", "10", "clip.webm"]);
  await page.goto(`${node.http}get/${link}/clip.webm`);
  await playAndSeek(page);

  await page.goto(node.run("url", "holiday", "--expires", "1d").url);
  await page.waitForFunction(() => [...document.images].every((image) => image.naturalWidth === 320));
  assert.deepEqual(await page.locator("dt").allTextContents(), ["Version", "Published", "Modified", "Size", "Files", "Available until", "Checksums"]);
  await inspect(page, "visitor-folder");
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByText("Download all").click()]);
  assert.deepEqual([download.suggestedFilename(), await download.failure()], ["Holiday.zip", null]);
  await page.getByText("clip.webm").click();
  await playAndSeek(page);
  await page.getByText(createHash("sha256").update(video).digest("hex")).waitFor();
  await inspect(page, "visitor-video");
  await page.getByRole("link", { name: "holiday" }).click();
  await page.getByText(awkward).click();
  assert.equal(await page.locator("pre").textContent(), "<b>text");
  await page.goBack();
  await page.getByText("many").click();
  await page.getByText("Next page").click();
  assert.deepEqual(await page.locator("tbody a").allTextContents(), ["200", "201", "202", "203", "204"]);
  await page.getByRole("searchbox").fill("199");
  await page.keyboard.press("Enter");
  await page.getByRole("link", { name: "199" }).waitFor();
  node.run("url", "--revoke", "holiday");
  await page.reload();
  await page.getByText("Ask its sender for a new one").waitFor();
  await inspect(page, "visitor-error");
});
