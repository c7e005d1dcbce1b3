// Real chordfs nodes on loopback, for the length of one test.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";

const binary = process.env.CHORDFS ?? "target/debug/chordfs";

export function lab(test) {
  const scratch = mkdtempSync(join(tmpdir(), "chordfs-"));
  const processes = [];
  test.after(() => {
    processes.forEach((node) => node.kill("SIGKILL"));
    rmSync(scratch, { recursive: true, maxRetries: 5 });
  });
  let homes = 0;
  function home() {
    const common = ["--home", join(scratch, `home-${homes++}`), "--json", "--quiet"];
    const env = { ...process.env, HOME: scratch };
    const run = (...words) => JSON.parse(execFileSync(binary, [...common, ...words], { env }));
    async function start(...words) {
      const child = spawn(binary, [...common, ...words], { env, stdio: ["ignore", "pipe", "inherit"] });
      processes.push(child);
      const [line] = await once(createInterface(child.stdout), "line", { signal: AbortSignal.timeout(60_000) });
      const kill = () => child.kill("SIGKILL") && once(child, "exit");
      return { ...JSON.parse(line), run, start, kill, pid: child.pid };
    }
    return { run, start };
  }
  return {
    scratch,
    folder(name, files) {
      mkdirSync(join(scratch, name), { recursive: true });
      for (const [file, text] of Object.entries(files)) {
        mkdirSync(dirname(join(scratch, name, file)), { recursive: true });
        writeFileSync(join(scratch, name, file), text);
      }
      return join(scratch, name);
    },
    node: (...flags) => home().start("node", "--listen", "127.0.0.1:0", ...flags),
    /** The app of an empty home, whose node will listen on loopback. */
    app() {
      const { run, start } = home();
      run("set", "listen", "127.0.0.1:0");
      return start("ui", "--no-open");
    },
  };
}
