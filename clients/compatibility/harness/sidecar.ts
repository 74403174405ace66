import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Database } from "./postgres.ts";
import { background, eventually } from "./processes.ts";

export interface SidecarOptions {
  /** The settings of the config file. */
  config?: object;
  /** A Hasura metadata export. */
  metadata?: object;
  flags?: string[];
  env?: Record<string, string>;
}

export interface Sidecar {
  /** As in `http://127.0.0.1:8080`. */
  origin: string;
  /** The address of `/v1/graphql`. */
  url: string;
  /** Sends the signal, and waits for the process to end. */
  stop(signal: NodeJS.Signals): Promise<void>;
}

const cleanUps: (() => void)[] = [];
process.on("exit", () => cleanUps.forEach((cleanUp) => cleanUp()));
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** Runs `graphql-tx serve` on free ports, and waits until it is ready. */
export async function startSidecar(database: Database, options: SidecarOptions = {}): Promise<Sidecar> {
  const binary = process.env.SIDECAR;
  if (!binary) throw new Error("set SIDECAR to the absolute path of the graphql-tx binary");
  const folder = mkdtempSync(join(tmpdir(), "graphql-tx-sidecar-"));
  const files = (["config", "metadata"] as const).flatMap((flag) => {
    if (!options[flag]) return [];
    const path = join(folder, `${flag}.json`);
    writeFileSync(path, JSON.stringify(options[flag]));
    return [`--${flag}`, path];
  });
  const env = {
    ...process.env,
    GRAPHQL_TX_DATABASE_URL: database.url,
    GRAPHQL_TX_LISTEN: "127.0.0.1:0",
    GRAPHQL_TX_OPS_LISTEN: "127.0.0.1:0",
    ...options.env,
  };
  const child = background(spawn(binary, ["serve", ...files, ...(options.flags ?? [])], { env }));
  cleanUps.push(() => {
    child.kill("SIGKILL");
    rmSync(folder, { recursive: true });
  });
  let logs = "";
  child.stderr.setEncoding("utf8").on("data", (text: string) => (logs += text));

  const address = await eventually("the sidecar is ready", async () => {
    if (child.exitCode !== null) throw new Error(`the sidecar exited: ${logs}`);
    const listening = logs.split("\n").filter((line) => line.includes('"listening"'));
    const [graphql, ops] = listening.map((line) => /"address":"(.+?)"/.exec(line)?.[1]);
    return ops !== undefined && (await fetch(`http://${ops}/readyz`)).ok && graphql;
  });
  return {
    origin: `http://${address}`,
    url: `http://${address}/v1/graphql`,
    async stop(signal) {
      child.ref();
      child.kill(signal);
      await once(child, "exit");
    },
  };
}
