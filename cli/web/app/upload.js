// Sending dropped files to the node. Unlike every other transfer, this needs the tab to stay open.
import { ApiError, post, request, urlOf } from "./api.js";

/** @typedef {{path: string, file: File | null}} Dropped Without a file, it is a folder, and its path ends in a slash. */
/** @typedef {{title: string, total: number, sent: number, cancel: () => void}} Upload */

const AT_ONCE = 3;

/** @type {Set<Upload>} */
export const uploads = new Set();
addEventListener("beforeunload", (event) => uploads.size > 0 && event.preventDefault());

/** @param {FileList} files */
export const chosenIn = (files) => [...files].map((file) => ({ path: file.webkitRelativePath || file.name, file }));

/** @type {(data: DataTransfer) => Promise<Dropped[]>} */
export async function droppedIn(data) {
  // The entries can be had only during the event itself.
  const entries = [...data.items].flatMap((item) => item.webkitGetAsEntry() ?? []);
  if (entries.length === 0) return chosenIn(data.files);
  /** @type {Dropped[]} */
  const found = [];
  for (const entry of entries) {
    const path = entry.fullPath.slice(1);
    if (entry.isFile) {
      found.push({ path, file: await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject)) });
      continue;
    }
    found.push({ path: `${path}/`, file: null });
    const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
    // Each call gives only the next few entries.
    for (let batch; (batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject))).length > 0; ) entries.push(...batch);
  }
  return found;
}

/** @param {Dropped[]} files */
export const bytesIn = (files) => files.reduce((sum, { file }) => sum + (file?.size ?? 0), 0);

/** Resolves to the id of the upload, or to null if the user cancels. @type {(title: string, files: Dropped[]) => Promise<number | null>} */
export async function send(title, files) {
  const [stop, waiting] = [new AbortController(), files.values()];
  /** @type {{upload: number}} */
  const { upload } = await post("uploads", { bytes: bytesIn(files) });
  const progress = { title, total: bytesIn(files), sent: 0, cancel: () => stop.abort() };
  uploads.add(progress);
  const sendSome = async () => {
    for (const dropped of waiting) await sendOne(upload, dropped, progress, stop.signal);
  };
  try {
    await Promise.all(Array.from({ length: AT_ONCE }, sendSome));
    return upload;
  } catch (error) {
    const isCancelled = stop.signal.aborted;
    stop.abort();
    await discard(upload);
    if (isCancelled) return null;
    throw error;
  } finally {
    uploads.delete(progress);
  }
}

/** If this fails, the node removes the files by itself later. @param {number} upload */
export const discard = (upload) => request(urlOf(`uploads/${upload}`), { method: "DELETE" }).catch(() => {});

/** Unlike `fetch`, XMLHttpRequest tells how much it has sent. @type {(upload: number, dropped: Dropped, progress: Upload, signal: AbortSignal) => Promise<void>} */
function sendOne(upload, { path, file }, progress, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const call = new XMLHttpRequest();
    const abort = () => call.abort();
    let counted = 0;
    call.open("PUT", urlOf(`uploads/${upload}`, { path, modified: file?.lastModified }));
    call.responseType = "json";
    call.upload.onprogress = ({ loaded }) => {
      progress.sent += loaded - counted;
      counted = loaded;
    };
    call.onloadend = () => {
      signal.removeEventListener("abort", abort);
      const error = `\`${path}\` could not be copied. It may have changed, the disk may be full, or chordfs may have stopped`;
      if (call.status === 200) resolve();
      else reject(new ApiError(call.status, call.response ?? { error }));
    };
    signal.addEventListener("abort", abort);
    call.send(file);
  });
}
