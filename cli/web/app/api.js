// Calls to the node, and the state that it sends by itself.
/** @import { State } from "./types.js" */

const KEY = "chordfs-key";
const RECONNECT_MS = 2000;

export class ApiError extends Error {
  /** @param {number} status Zero if nothing answered. @param {{error?: string, can_force?: boolean}} body */
  constructor(status, { error, can_force: canForce }) {
    super(error ?? (status ? `the app has answered with status ${status}` : "chordfs does not answer; it may have been stopped"));
    this.status = status;
    this.canForce = canForce ?? false;
  }
}

/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */

/** The URL of a call. It holds the session's key, so that an element can load it. @type {(path: string, query?: Query) => string} */
export function urlOf(path, query = {}) {
  const given = Object.entries({ ...query, key: localStorage.getItem(KEY) }).filter(([, value]) => value !== null && value !== undefined);
  return `/api/${path}?${new URLSearchParams(given.map(([name, value]) => [name, `${value}`]))}`;
}

/** @type {(url: string, options: RequestInit) => Promise<Response>} */
export async function request(url, options) {
  const response = await fetch(url, options).catch((error) => Promise.reject(options.signal?.aborted ? error : new ApiError(0, {})));
  if (!response.ok) throw new ApiError(response.status, await response.json().catch(() => ({})));
  return response;
}

/** @type {<T>(path: string, query?: Query, signal?: AbortSignal) => Promise<T>} */
export const get = async (path, query, signal) => (await request(urlOf(path, query), { signal })).json();

/** @type {<T>(path: string, body?: object) => Promise<T>} */
export const post = async (path, body = {}) =>
  (await request(urlOf(path), { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) })).json();

/** Trades the token in the page's address for a session. If that fails, an earlier session may still work. */
export async function enter() {
  const token = /^#token=(\w+)/.exec(location.hash)?.[1];
  if (!token) return;
  history.replaceState(null, "", "/");
  await post("session", { token }).then((/** @type {any} */ { key }) => localStorage.setItem(KEY, key), () => {});
}

/** @type {State} */
let latest;
/** @type {Set<(state: State) => void>} */
const followers = new Set();

export const state = () => latest;

/** Calls `follower` with the state, now and after every change. @type {(signal: AbortSignal, follower: (state: State) => void) => void} */
export function follow(signal, follower) {
  if (signal.aborted) return;
  followers.add(follower);
  signal.addEventListener("abort", () => followers.delete(follower));
  follower(latest);
}

/** @type {(state: State) => void} */
let onState = () => {};

/** @param {State} state */
function take(state) {
  latest = state;
  onState(state);
  followers.forEach((follower) => follower(state));
}

/** Asks for the state at once, so that a screen shows what the user has just done. */
export const refresh = async () => take(await get("state"));

/**
 * Keeps the state current. A browser opens only six connections to the app, so a hidden tab gives its own up.
 * @type {(onChange: (state: State) => void, onLoss: (error: ApiError) => void) => void}
 */
export function connect(onChange, onLoss) {
  onState = onChange;
  /** @type {EventSource | undefined} */
  let events;
  const open = () => {
    events?.close();
    if (document.hidden && latest) return;
    const own = (events = new EventSource(urlOf("events")));
    own.onmessage = ({ data }) => take(JSON.parse(data));
    own.onerror = () => {
      own.close();
      refresh().catch(onLoss).finally(() => setTimeout(() => own === events && open(), RECONNECT_MS));
    };
  };
  document.addEventListener("visibilitychange", open);
  open();
}
