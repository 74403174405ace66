import assert from "node:assert/strict";
import { createServer } from "node:http";
import { test } from "node:test";
import type { TypedDocumentNode } from "@graphql-typed-document-node/core";
import { createClient } from "@graphql-tx/client";
import { eventually, listen } from "@graphql-tx/compatibility";
import { parse } from "graphql";
import { failure, startBank } from "./bank.ts";

test("a TypedDocumentNode types the variables and the data", async () => {
  const { client } = await startBank();
  const BALANCE: TypedDocumentNode<{ account_by_pk: { balance: number } }, { id: number }> = parse(
    "query ($id: Int!) { account_by_pk(id: $id) { balance } }",
  );
  const balance: number = await client.transaction(
    async (tx) => (await tx.execute(BALANCE, { id: 1 })).account_by_pk.balance,
  );
  assert.equal(balance, 100);
  // @ts-expect-error -- the variables are required
  assert.equal((await failure(client.request(BALANCE))).code, "validation-failed");
  // @ts-expect-error -- id is a number
  await failure(client.request(BALANCE, { id: {} }));
  // @ts-expect-error -- id was not selected
  assert.equal((await client.request(BALANCE, { id: 2 })).account_by_pk.id, undefined);

  const named = new String("query A { a: __typename } query B { b: __typename }");
  assert.deepEqual(await client.request(named, {}, { operationName: "B" }), { b: "query_root" });
});

test("numbers keep every digit in both directions", async () => {
  const { client, database, sidecar } = await startBank();
  const insert =
    "mutation ($entry: entry_insert_input!) { entry: insert_entry_one(object: $entry) { id amount note } }";
  const note = { text: "12345678901234567890", small: 0.1, big: 2n ** 70n, ["__proto__"]: 1 };
  const entry = { id: 9007199254740993n, amount: "0.12345678901234567890123", note };
  assert.deepEqual(await client.transaction((tx) => tx.execute(insert, { entry })), {
    entry: { ...entry, id: "9007199254740993", note: { ...note, big: "1180591620717411303424" } },
  });
  assert.equal(
    await database.sql("select id, amount, note->'big' from entry"),
    "9007199254740993|0.12345678901234567890123|1180591620717411303424",
  );

  const big = createClient({ url: sidecar.url, bigNumber: BigInt });
  assert.deepEqual(await big.request("{ entry { id } account_by_pk(id: 1) { balance } }"), {
    entry: [{ id: 9007199254740993n }],
    account_by_pk: { balance: 100 },
  });
  await assert.rejects(
    client.request(insert, { entry: { id: 1, amount: Infinity } }),
    /"amount" is Infinity/,
  );
});

test("a reply that cannot be read is invalid-reply, on a socket and over HTTP", async () => {
  const { client, database } = await startBank({ bigNumber: BigInt });
  await database.sql("insert into entry values (1, 0.12345678901234567890123)");
  const query = "{ entry { amount } }";
  assert.equal((await failure(client.transaction((tx) => tx.execute(query)))).code, "invalid-reply");
  assert.equal((await failure(client.request(query))).code, "invalid-reply");

  const proxy = createServer((_, response) =>
    response.writeHead(502, { "content-type": "application/json", connection: "close" }).end("Bad Gateway"),
  );
  const error = await failure(
    createClient({ url: `http://127.0.0.1:${await listen(proxy)}` }).request(query),
  );
  assert.deepEqual([error.code, error.message.includes("status 502")], ["invalid-reply", true]);
});

test("headers are asked for at each attempt, and a call's own come last", async () => {
  let secret = "stale";
  const headers = () => Promise.resolve({ "X-Hasura-Admin-Secret": secret });
  const { client } = await startBank({ headers }, { flags: ["--admin-secret", "sesame"] });
  assert.equal((await failure(client.transaction(() => 1))).code, "access-denied");
  assert.equal(await client.transaction(() => 2, { headers: { "x-hasura-admin-secret": "sesame" } }), 2);
  secret = "sesame";
  assert.deepEqual(await client.request("{ __typename }"), { __typename: "query_root" });
});

test("each transaction on a reused socket joins its own caller's trace", async () => {
  const exported: Buffer[] = [];
  const collector = createServer((request, response) => {
    request.on("data", (bytes: Buffer) => exported.push(bytes)).on("end", () => response.end());
  }).on("connection", (socket) => socket.unref());
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${await listen(collector)}`,
    OTEL_BSP_SCHEDULE_DELAY: "50",
  };
  let trace = "";
  const { client, relay } = await startBank(
    { injectTraceContext: (headers) => (headers.traceparent = `00-${trace}-00f067aa0ba902b7-01`) },
    { env },
  );
  for (trace of ["a1".repeat(16), "b2".repeat(16)]) {
    await client.transaction((tx) => tx.execute("{ account { id } }"));
    await eventually("the trace is exported", () => Buffer.concat(exported).includes(trace, "hex"));
  }
  assert.equal(relay.connections, 1);
});

test("an address that cannot work is refused at once, with the reason", () => {
  assert.throws(() => createClient({ url: "" }), /GRAPHQL_TX_URL/);
  assert.throws(() => createClient({ url: "localhost:8080" }), /must start with http/);
  assert.throws(() => createClient({ url: "http://me:secret@localhost" }), /as headers/);
});
