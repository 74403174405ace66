import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { startBank } from "./bank.ts";

const pages = ["../../../docs/client.md", "../../../README.md"];
const manual = pages.map((page) => readFileSync(new URL(page, import.meta.url), "utf8")).join("\n");

test("the manual's examples run in order, and idle sockets let the process exit", async (context) => {
  const config = { twoPhaseCommit: { enabled: true } };
  const [eu, us] = [await startBank({}, { config }), await startBank({}, { config })];
  const folder = mkdtempSync(join(tmpdir(), "graphql-tx-decisions-"));
  context.after(() => rmSync(folder, { recursive: true }));
  const examples = Array.from(manual.matchAll(/^```js\n(.*?)^```/gms), (block) => block[1]);
  // A kept socket that held the process would still be listed here.
  const report = `console.log(process.getActiveResourcesInfo().filter((kind) => kind.startsWith("TCP")).length)`;
  const script = [...examples, "await new Promise(setImmediate);", report].join("\n");
  const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "--eval", script], {
    cwd: new URL(".", import.meta.url),
    env: { GRAPHQL_TX_URL: eu.sidecar.url, US_URL: us.sidecar.origin, DECISIONS: folder },
  });
  assert.deepEqual([await eu.balances(), await us.balances()], ["30 160", "125 100"]);
  assert.match(stdout, /\b0\n$/);
});
