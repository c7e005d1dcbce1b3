// Published pages in Chromium: what they can load, and what they cannot read.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { build } from "vite";
import { openPage } from "./browser.mjs";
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
