import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { lab } from "./lab.mjs";

test("Prometheus's own parser reads the metrics", async (t) => {
  const machines = lab(t);
  const node = await machines.node("--http", "127.0.0.1:0");
  node.run("publish", machines.folder("one", { file: "bytes" }));
  const input = await (await fetch(`${node.http}metrics`)).text();
  const parser = fileURLToPath(new URL("parse_metrics.py", import.meta.url));
  const samples = JSON.parse(execFileSync(process.env.PYTHON ?? "python3", [parser], { input }));
  assert.equal(samples.chordfs_blocks, 3);
  assert.ok(samples.chordfs_received_bytes_total > 0);
});
