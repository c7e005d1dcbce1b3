// Real chordfs nodes on loopback, for the length of one test.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";

const binary = process.env.CHORDFS ?? "target/debug/chordfs";

export function lab(test) {
  const scratch = mkdtempSync(join(tmpdir(), "chordfs-"));
  const processes = [];
  test.after(() => {
    processes.forEach((node) => node.kill("SIGKILL"));
    rmSync(scratch, { recursive: true, maxRetries: 5 });
  });
  return {
    folder(name, files) {
      mkdirSync(join(scratch, name));
      Object.entries(files).forEach(([file, text]) => writeFileSync(join(scratch, name, file), text));
      return join(scratch, name);
    },
    async node(...flags) {
      const common = ["--home", join(scratch, `home-${processes.length}`), "--json", "--quiet"];
      const args = [...common, "node", "--listen", "127.0.0.1:0", ...flags];
      const child = spawn(binary, args, { stdio: ["ignore", "pipe", "inherit"] });
      processes.push(child);
      const [line] = await once(createInterface(child.stdout), "line", { signal: AbortSignal.timeout(60_000) });
      return {
        ...JSON.parse(line),
        run: (...words) => JSON.parse(execFileSync(binary, [...common, ...words])),
        kill: () => child.kill("SIGKILL"),
      };
    },
  };
}
