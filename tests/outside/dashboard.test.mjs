// The dashboard in Chromium.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { inspect, openPage } from "./browser.mjs";
import { lab } from "./lab.mjs";

const AWKWARD = "<img src=x onerror=alert(1)>";

test("the dashboard shows the ring and what is kept, live", async (t) => {
  const [machines, page] = [lab(t), await openPage(t)];
  const own = await machines.node("--http", "127.0.0.1:0", "--quota", "200MiB");
  const others = [];
  for (const weight of "1121") others.push(await machines.node("--join", own.run("invite").invite, "--weight", weight));
  const { id } = own.run("publish", machines.folder("dist", { a: randomBytes(48 << 20) }), "--name", "app");
  own.run("publish", machines.folder("notes", { a: "private" }), "--encrypt");
  own.run("mirror", others[0].run("publish", machines.folder("survey-data", { a: randomBytes(9 << 20) })).link);

  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error));
  page.on("console", (message) => message.type() === "error" && complaints.push(message.text()));
  page.on("request", (request) => request.url().startsWith(own.http) || complaints.push(request.url()));
  await page.goto(own.http);
  await page.getByText("All is well").waitFor();
  await page.getByText("3 of 3 copies").nth(2).waitFor();
  await page.locator("#sent", { hasText: "/s" }).waitFor();
  const hosts = page.getByRole("list", { name: "Hosts" }).getByRole("listitem");
  await hosts.nth(4).getByText(/looks after \d+% of the ring/).waitFor();
  const colours = () => hosts.locator(".swatch").evaluateAll((all) => all.map((swatch) => `${swatch.nextSibling.textContent.match(/…\w{8}/)} ${swatch.style.background}`).sort());
  const firstColours = await colours();
  await inspect(page, "dashboard");
  assert.equal(await page.getByRole("button").count(), 2, "the encrypted one has no link");
  await page.getByRole("button").first().click();
  await page.getByText("Copied").waitFor();
  assert.equal(others[1].run("history", await page.evaluate(() => navigator.clipboard.readText())).versions[0].id, id);

  own.run("publish", machines.folder("dist", { a: "newer" }), "--name", "app");
  await page.getByText("app@2").waitFor();
  await page.locator("#kept li", { hasText: "app@1" }).getByRole("button").click();
  await page.getByText("Copied").waitFor();
  assert.equal(others[1].run("ls", await page.evaluate(() => navigator.clipboard.readText())).entries[0].size, 48 << 20);

  own.run("publish", machines.folder(AWKWARD, {}));
  await page.getByText(AWKWARD).waitFor();
  others[3].run("join", own.run("invite").invite, "--label", AWKWARD);
  await hosts.getByText(AWKWARD).waitFor();
  others[3].kill();
  await page.locator(".host-count", { hasText: "4" }).waitFor();
  await hosts.filter({ hasText: AWKWARD }).getByText("since").waitFor();
  assert.deepEqual(await colours(), firstColours);
  await page.getByText("Room for").waitFor();
  others.slice(0, 3).forEach((host) => host.kill());
  await page.locator("#state", { hasText: /At risk|Content is missing/ }).waitFor({ timeout: 90_000 });
  await page.locator("#reasons li", { hasText: AWKWARD }).getByText("is away").waitFor();
  await inspect(page, "dashboard-at-risk");
  assert.deepEqual(complaints, []);
  own.kill();
  await page.getByText("The node does not answer").waitFor();
  await page.locator("body.stale #stale", { hasText: "What is shown is from" }).waitFor();
  assert.equal(await page.locator("#sent").textContent(), "–");
});

test("a long list comes a page at a time", async (t) => {
  const [machines, page] = [lab(t), await openPage(t)];
  const own = await machines.node("--http", "127.0.0.1:0");
  for (let number = 100; number < 152; number++) own.run("publish", machines.folder(`n${number}`, { a: `${number}` }));
  await page.goto(own.http);
  await page.getByText("1 to 50 of 52").waitFor();
  await page.getByRole("button", { name: "Next" }).click();
  await page.getByText("n151").waitFor();
  assert.equal(await page.locator("#kept li").count(), 2);
  assert.equal((await (await fetch(`${own.http}api/status`)).json()).kept.length, 52);
});
