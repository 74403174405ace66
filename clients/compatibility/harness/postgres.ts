import { execFileSync, spawn } from "node:child_process";
import { appendFileSync, chownSync, mkdtempSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import pg from "pg";
import { background, eventually, listen } from "./processes.ts";

const NOBODY = 65534;

export interface Database {
  url: string;
  /** The result of the last statement as `psql -At` prints it, from a connection of its own. */
  sql(statements: string): Promise<string>;
  waitFor(query: string, expected: string): Promise<void>;
}

let port: Promise<number> | undefined;
let databases = 0;

/** A new database, in which `setup` has been run. The first call starts a private Postgres. */
export async function createDatabase(setup: string): Promise<Database> {
  const server = `postgres://postgres@127.0.0.1:${await (port ??= startPostgres())}`;
  const name = `test_${databases++}`;
  await run(`${server}/postgres`, `create database ${name} template template0`);
  const url = `${server}/${name}`;
  await run(url, setup);
  return {
    url,
    sql: (statements) => run(url, statements),
    async waitFor(query, expected) {
      await eventually(`${query} gives "${expected}"`, async () => (await run(url, query)) === expected);
    },
  };
}

async function run(url: string, text: string): Promise<string> {
  const client = new pg.Client({ connectionString: url, types: { getTypeParser: () => String } });
  await client.connect();
  try {
    const results = [await client.query({ text, rowMode: "array" })].flat();
    return (results.at(-1)?.rows ?? []).map((row) => row.join("|")).join("\n");
  } finally {
    await client.end();
  }
}

async function startPostgres(): Promise<number> {
  const finder = fileURLToPath(new URL("../../../scripts/postgres-bin", import.meta.url));
  const bin = execFileSync(finder, { encoding: "utf8" }).trim();
  const cwd = mkdtempSync(join(tmpdir(), "graphql-tx-postgres-"));
  // Postgres will not run as root.
  const owner = process.getuid?.() === 0 ? { cwd, uid: NOBODY, gid: NOBODY } : { cwd };
  if (owner.uid) chownSync(cwd, NOBODY, NOBODY);

  // Its input closes however this process ends.
  const cleanUp = `read -r _; "$0/pg_ctl" -D data -m immediate stop; rm -rf "$PWD"`;
  background(
    spawn("sh", ["-c", cleanUp, bin], { ...owner, detached: true, stdio: ["pipe", "ignore", "ignore"] }),
  );

  const initdb = ["-D", "data", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--no-locale", "-N"];
  execFileSync(join(bin, "initdb"), initdb, owner);
  const placeholder = createServer();
  const port = await listen(placeholder);
  await new Promise((closed) => placeholder.close(closed));
  appendFileSync(
    join(cwd, "data/postgresql.conf"),
    `port = ${port}
     listen_addresses = '127.0.0.1'
     unix_socket_directories = ''
     fsync = off
     shared_buffers = 32MB
     max_connections = 200
     max_prepared_transactions = 100\n`,
  );
  execFileSync(join(bin, "pg_ctl"), ["-D", "data", "-l", "log", "-t", "120", "start"], owner);
  return port;
}
