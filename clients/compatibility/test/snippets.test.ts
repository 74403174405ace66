import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { createDatabase, startSidecar } from "@graphql-tx/compatibility";

const snippet = (name: string) =>
  fileURLToPath(new URL(`../../../examples/snippets/${name}`, import.meta.url));
const BALANCES = "select balance from account order by id";

for (const [name, interpreter] of [
  ["transfer.py", process.env.PYTHON ?? "python3"],
  ["transfer.sh", "bash"],
] as const) {
  test(`${name} commits a transfer, and saves nothing of an overdraft`, async () => {
    const database = await createDatabase(readFileSync(snippet("../bank/schema.sql"), "utf8"));
    const sidecar = await startSidecar(database, { flags: ["--admin-secret", "sesame"] });
    const transfer = (amount: string, secret = "sesame") =>
      promisify(execFile)(interpreter, [snippet(name), amount], {
        env: { ...process.env, GRAPHQL_TX_URL: sidecar.url, GRAPHQL_TX_ADMIN_SECRET: secret },
      });
    const printed = (text: string) => (error: { stdout: string; stderr: string }) =>
      (error.stdout + error.stderr).includes(text);

    assert.match((await transfer("30")).stdout, /committed/);
    assert.equal(await database.sql(BALANCES), "70\n130");
    await assert.rejects(transfer("71"), printed("constraint"));
    await assert.rejects(transfer("1", "wrong"), printed("access-denied"));
    assert.equal(await database.sql(BALANCES), "70\n130");
  });
}
