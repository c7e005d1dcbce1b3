// The JSON that both the dashboard and the app read.

export type Level = "ok" | "degraded" | "unknown" | "at_risk" | "missing";

export interface Verdict {
  level: Level;
  reasons: { level: Level; kind: string; message: string; advice: string; since: number }[];
  hints: string[];
  checked_at: number | null;
}

export interface NodeStatus {
  peer_id: string;
  health: Verdict;
  reach: "direct" | "relayed" | "none";
  port_map_error: string | null;
  neighbours: number;
  disk_bytes: number;
  quota: number;
  blocks: number;
  sent_bytes: number;
  received_bytes: number;
  relayed_bytes: number;
  pending_repairs: number;
  repair_stalled_seconds: number;
  unplaced_items: number;
  awaited_hosts: number;
}

export interface Named {
  peer_id: string;
  label: string | null;
}

export interface Host extends Named {
  share: number;
  reach: string;
  addrs: string[];
  version: string | null;
  quota: number | null;
  stored_bytes: number | null;
}

export interface Ring {
  members: Host[];
  positions: { id: string; peer_id: string }[];
  away: (Named & { since: number | null })[];
  room_bytes: number | null;
}

export interface Copies {
  min_copies: number;
  wanted_copies: number;
}
