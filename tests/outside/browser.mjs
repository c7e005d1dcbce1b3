// Chromium, for the length of one test. It can reach only loopback.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { chromium } from "playwright-core";

const AXE = readFileSync(new URL(import.meta.resolve("axe-core/axe.min.js")), "utf8");
const LOOKS = [["phone", 360, "light"], ["dark", 1100, "dark"], ["light", 1100, "light"]];

export async function openPage(t) {
  const args = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium", args });
  t.after(() => browser.close());
  const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"] });
  context.setDefaultTimeout(60_000);
  const complaints = [];
  context.on("weberror", (error) => complaints.push(error.error()));
  t.after(() => assert.deepEqual(complaints, []));
  return context.newPage();
}

/**
 * Checks what is on screen at a phone's width, in dark and in light: nothing overflows, and axe finds no barrier for a
 * keyboard or a screen reader. With SCREENSHOTS set to a folder, it leaves pictures there.
 */
export async function inspect(page, name) {
  await page.evaluate(AXE);
  for (const [look, width, colorScheme] of LOOKS) {
    await page.setViewportSize({ width, height: 720 });
    await page.emulateMedia({ colorScheme });
    if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${look}.png`, fullPage: true });
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} overflows in ${look}`);
    const { violations } = await page.evaluate(() => axe.run({ runOnly: ["wcag2a", "wcag2aa", "wcag21aa"], preload: false, rules: { "video-caption": { enabled: false } } }));
    assert.deepEqual(violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${name}, ${look}: ${id}: ${html}`)), []);
  }
}

/** A picture and a video of two seconds, both made by the browser. */
export async function media(page, hue = 200) {
  const [picture, video] = await page.evaluate(async (hue) => {
    const canvas = Object.assign(document.createElement("canvas"), { width: 320, height: 240 });
    const pen = canvas.getContext("2d");
    const paint = (x) => {
      Object.assign(pen, { fillStyle: `hsl(${hue} 60% 70%)` }).fillRect(0, 0, 320, 240);
      Object.assign(pen, { fillStyle: `hsl(${hue + 40} 50% 35%)` }).fillRect(x, 140, 320, 100);
    };
    paint(0);
    const still = await new Promise((resolve) => canvas.toBlob(resolve));
    const recorder = new MediaRecorder(canvas.captureStream(), { mimeType: "video/webm" });
    const recorded = new Promise((resolve) => (recorder.ondataavailable = ({ data }) => resolve(data)));
    recorder.start();
    for (let frame = 0; frame < 40; frame++) await new Promise((resolve) => setTimeout(() => resolve(paint(frame)), 50));
    recorder.stop();
    return Promise.all([still, await recorded].map(async (blob) => [...new Uint8Array(await blob.arrayBuffer())]));
  }, hue);
  return { picture: Buffer.from(picture), video: Buffer.from(video) };
}

/** Resolves once the page's video has played, and has jumped to its second second. */
export const playAndSeek = (page) =>
  page.locator("video").evaluate(async (video) => {
    video.muted = true;
    await video.play();
    video.currentTime = 1;
    await new Promise((resolve, reject) => Object.assign(video, { onseeked: resolve, onerror: reject }));
    if (video.currentTime < 1 || !video.videoWidth) throw new Error("the video has not moved");
  });
