import assert from "node:assert/strict";
import { test } from "node:test";
import { createDatabase, startSidecar } from "@graphql-tx/compatibility";
import { auditServer } from "graphql-http";

test("every MUST of the GraphQL over HTTP audit holds", async (context) => {
  const sidecar = await startSidecar(await createDatabase("create table note (id int primary key)"));
  const results = await auditServer({ url: sidecar.url });

  const failures = results.flatMap((result) =>
    result.status === "ok" ? [] : [`${result.name}: ${result.reason}`],
  );
  context.diagnostic(`${results.length - failures.length} of ${results.length} audits pass`);
  for (const failure of failures) context.diagnostic(failure);
  assert.ok(results.some((result) => result.name.startsWith("MUST")));
  assert.deepEqual(
    failures.filter((failure) => failure.startsWith("MUST")),
    [],
  );
});
