// The app's figures in `docs/performance.md`, measured in Chromium. It takes about 15 minutes, and 35 GB of disk.
import { execSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { openPage } from "./browser.mjs";
import { lab } from "./lab.mjs";

const IDLE_SECONDS = 60;

const row = (work, measured, target, isMet) => console.log(`| ${work} | ${measured} | ${target} | ${isMet ? "yes" : "**no**"} |`);
const visit = (page, name) => page.getByRole("navigation", { name: "Screens" }).getByRole("link", { name }).click();
const peakMiB = ({ pid }) => Math.round(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1] / 1024);

/** Linux counts in hundredths of a second. */
function busySeconds({ pid }) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ").slice(11);
  return (Number(user) + Number(system)) / 100;
}

/** Five times, does `prepare`, clicks `control`, and waits until `shown` is there. */
async function timeView(work, prepare, control, shown) {
  const times = [];
  for (let round = 0; round < 5; round++) {
    await prepare();
    await control.waitFor();
    const start = performance.now();
    await control.click();
    await shown.waitFor();
    times.push((performance.now() - start) / 1000);
  }
  const [median, worst] = [2, 4].map((at) => times.toSorted((a, b) => a - b)[at]);
  row(work, `${median.toFixed(2)} s; at worst ${worst.toFixed(2)} s`, "≤ 1 s", worst <= 1);
}

async function signedIn(t) {
  const [machines, page] = [lab(t), await openPage(t)];
  const node = await machines.node();
  await page.goto(node.run("ui", "--no-open").url);
  return { machines, page, node };
}

test("views", async (t) => {
  const { machines, page, node } = await signedIn(t);
  await visit(page, "Fetch");
  for (let number = 1; number < 2000; number++) node.run("publish", machines.folder(`n${number}`, { a: `${number}` }));
  node.run("publish", machines.folder("wide", Object.fromEntries(Array.from({ length: 100_000 }, (_, at) => [`photo ${at}.raw`, `${at}`]))), "--times", "--name", "wide");
  const [library, wide] = [page.getByRole("link", { name: "Library" }), page.getByRole("link", { name: "wide" })];
  await timeView("open the library, with 2,000 publications", () => visit(page, "Fetch"), library, page.getByText("1 to 25 of 2,000"));
  await timeView("open a folder of 100,000 entries", () => library.click(), wide, page.getByText("1 to 100 of 100,000"));
  await library.click();
  await sleep(IDLE_SECONDS * 1000);
  const before = busySeconds(node);
  await sleep(IDLE_SECONDS * 1000);
  const percent = ((busySeconds(node) - before) / IDLE_SECONDS) * 100;
  row("that node, with the library left open", `${percent.toFixed(1)}% of a core`, "< 2%", percent < 2);
});

test("upload", async (t) => {
  const { machines, page, node } = await signedIn(t);
  execSync("head -c 10G /dev/urandom > large", { cwd: machines.scratch });
  await visit(page, "Share");
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), page.getByText("Choose files").click()]);
  await chooser.setFiles(`${machines.scratch}/large`);
  await page.getByRole("button", { name: "Share" }).click();
  await page.getByText("large is shared").waitFor({ timeout: 0 });
  row("the node's peak memory for an upload of 10 GiB, encrypted", `${peakMiB(node)} MiB`, "≤ 128 MiB", peakMiB(node) <= 128);
});
