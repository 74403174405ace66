import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { startBank } from "./bank.ts";

const pages = ["../../../docs/client.md", "../../../README.md"];

test("the manual's examples run in order, and idle sockets let the process exit", async (context) => {
  const config = { twoPhaseCommit: { enabled: true } };
  const [eu, us] = [await startBank({}, { config }), await startBank({}, { config })];
  const folder = mkdtempSync(join(tmpdir(), "graphql-tx-decisions-"));
  context.after(() => rmSync(folder, { recursive: true }));
  // A kept socket that held the process would still be listed here.
  const report = `console.log(process.getActiveResourcesInfo().filter((kind) => kind.startsWith("TCP")).length)`;
  for (const page of pages) {
    const text = readFileSync(new URL(page, import.meta.url), "utf8");
    const examples = Array.from(text.matchAll(/^```js\n(.*?)^```/gms), (block) => block[1]);
    const script = [...examples, "await new Promise(setImmediate);", report].join("\n");
    const { stdout } = await promisify(execFile)(
      process.execPath,
      ["--input-type=module", "--eval", script],
      {
        cwd: new URL(".", import.meta.url),
        env: { GRAPHQL_TX_URL: eu.sidecar.url, US_URL: us.sidecar.origin, DECISIONS: folder },
      },
    );
    assert.match(stdout, /\b0\n$/);
  }
  assert.deepEqual([await eu.balances(), await us.balances()], ["30 160", "125 100"]);
});
