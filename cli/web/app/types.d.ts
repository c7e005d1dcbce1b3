// The JSON of the app's API, as far as its pages read it. `docs/api.md` describes the calls.
import type { Copies, NodeStatus } from "../common/types.js";

export type Audience = "nobody" | "machine" | "network" | "internet";

export interface State {
  phase: "new" | "starting" | "running" | "paused" | "stopped";
  paused_until: number | null;
  profile: string | null;
  port: number | null;
  problem: string | null;
  group: { private: boolean; replicas: number } | null;
  label: string | null;
  has_gateway: boolean;
  maps_port: boolean;
  audience: Audience | null;
  node: NodeStatus | null;
  jobs: Job[];
  library: string | null;
}

export interface Job {
  id: number;
  kind: "fetch" | "share" | "mirror";
  title: string;
  state: "waiting" | "running" | "paused" | "failed" | "done";
  done: number;
  total: number;
  moved: number;
  peers: number;
  message: string | null;
  result: (Shared & { path: string | null; skipped?: number }) | null;
}

export interface Shared {
  link: string;
  version: number | null;
  unchanged: boolean;
  bytes: number;
  files: number;
  copies: number;
  wanted_copies: number;
  encrypted: boolean;
  listed: boolean;
  watched: boolean;
}

export interface List<T> {
  total: number;
  items: T[];
}

/** A row of the library. Which fields it has depends on its shelf. */
export interface Item {
  title: string;
  link: string;
  bytes: number | null;
  kind?: "published" | "mirrored";
  name?: string | null;
  version?: number | null;
  versions?: number | null;
  time?: number | null;
  encrypted?: boolean;
  health?: Copies | null;
  is_listed?: boolean;
  watched?: string | null;
  to?: string | null;
  part?: string | null;
  member?: string | null;
  member_id?: string;
  standing?: "known" | "changed" | "unclear";
}

export interface Entry {
  name: string;
  component: string;
  kind: "file" | "folder" | "symlink";
  preview: "picture" | "sound" | "video" | "text" | null;
  bytes: number;
  files: number;
  modified: number | null;
}

export interface Opened extends Entry {
  id: string;
  link: string | null;
  encrypted: boolean;
  in_own_group: boolean;
  kept: Item[];
  version?: { name: string; label: string; number: number; is_fixed: boolean; time: number | null; message: string | null };
  page?: { entries: Entry[]; before: number; total: number; next: string | null; is_cut: boolean };
}

export interface Version {
  version: number;
  time: number | null;
  bytes: number | null;
  message: string | null;
  withdrawn: boolean;
}

export interface ShortUrl {
  url: string;
  audience: Audience;
  title: string;
  version: number | null;
  expires: number | null;
}

export interface Member {
  member_id: string;
  label: string | null;
  is_admin: boolean;
  is_this_home: boolean;
  hosts: string[];
  leased_bytes?: number;
}

export interface Disk {
  path: string;
  parent: string | null;
  entries: { name: string; path: string; is_folder: boolean }[];
  next: string | null;
  places: { name: string; path: string }[];
  downloads: string;
}

/** Where in some content a screen is. It is kept in the history's state, because a link in a URL could give its key away. */
export interface Place {
  target?: string;
  /** The title of the top, and then the name of each step down. */
  names?: string[];
  components?: string[];
}

export interface Screen {
  place: Place;
  /** Aborted when the user leaves the screen. */
  signal: AbortSignal;
}
