// Numbers, times and verdicts in words.
/** @import { Copies } from "./types.js" */
import { badge } from "./dom.js";

/** For each level of health, its colour and its words. */
export const LEVELS = {
  ok: ["good", "All is well"],
  degraded: ["warn", "Degraded"],
  unknown: ["", "Health unknown"],
  at_risk: ["bad", "At risk"],
  missing: ["bad", "Content is missing"],
};

/** @type {(number: number, one: string, many?: string) => string} */
export const count = (number, one, many = `${one}s`) => `${number.toLocaleString("en")} ${number === 1 ? one : many}`;

/** @param {number} seconds In Unix time. */
export const dateOf = (seconds) => new Date(seconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 90) return count(Math.ceil(seconds), "second");
  return seconds < 5400 ? count(Math.round(seconds / 60), "minute") : count(Math.round(seconds / 3600), "hour");
}

/** Joins the facts that are known. @param {unknown[]} facts */
export const joined = (...facts) => facts.filter(Boolean).join(" · ");

/** @param {Copies | null | undefined} health */
export function copiesBadge(health) {
  if (!health) return badge("", "not counted yet");
  const { min_copies: copies, wanted_copies: wanted } = health;
  return copies === 0 ? badge("bad", "parts missing") : badge(copies < wanted ? "warn" : "good", `${copies} of ${wanted} copies`);
}
