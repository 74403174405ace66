import assert from "node:assert/strict";
import { test } from "node:test";
import { createClient, type Transaction } from "@graphql-tx/client";
import { startSidecar } from "@graphql-tx/compatibility";
import { add, failure, LOCK_WAITS, startBank } from "./bank.ts";

const COMMIT_REPLY = { on: "reply", containing: "Executed 'COMMIT'" } as const;

/** Deposits 10, and returns which attempt that was. */
async function deposit(tx: Transaction, attempt: number): Promise<number> {
  await add(tx, 1, 10);
  return attempt;
}

test("with a key, a lost reply to commit is settled, and the callback does not run again", async () => {
  const { client, relay, balances } = await startBank();
  relay.fault = { ...COMMIT_REPLY, effect: "cut" };
  assert.equal(await client.transaction(deposit, { idempotencyKey: true, retry: { attempts: 1 } }), 1);
  assert.equal(relay.connections, 2);
  assert.equal(await balances(), "110 100");
});

test("a timeout of Infinity waits", async () => {
  const forever = { connectTimeoutMs: Infinity, replyTimeoutMs: Infinity, settleTimeoutMs: Infinity };
  const { client, relay, balances } = await startBank(forever);
  relay.fault = { ...COMMIT_REPLY, effect: "cut" };
  assert.equal(await client.transaction(deposit, { idempotencyKey: true }), 1);
  assert.equal(await balances(), "110 100");
});

test("with a key, a commit that never arrived is run again", async () => {
  const { client, relay, balances } = await startBank();
  const work = async (tx: Transaction, attempt: number) => {
    await deposit(tx, attempt);
    if (attempt === 1) relay.fault = { on: "request", effect: "cut" };
    return attempt;
  };
  assert.equal(await client.transaction(work, { idempotencyKey: true }), 2);
  assert.equal(await balances(), "110 100");
});

test("a link that falls silent counts as lost", async () => {
  const { client, relay, balances } = await startBank({ replyTimeoutMs: 4000 });
  relay.fault = { ...COMMIT_REPLY, effect: "silence" };
  await client.transaction(deposit, { idempotencyKey: true });
  assert.equal(relay.fault, undefined);
  assert.equal(await balances(), "110 100");
});

test("without a key, a lost reply to commit is outcome-unknown and is never retried", async () => {
  const { client, relay, balances } = await startBank();
  relay.fault = { ...COMMIT_REPLY, effect: "cut" };
  const error = await failure(client.transaction(deposit));
  assert.deepEqual([error.code, error.retryable], ["outcome-unknown", false]);
  assert.equal(await balances(), "110 100");

  relay.fault = { ...COMMIT_REPLY, effect: "cut" };
  assert.equal(await client.transaction((_, attempt) => attempt, { readOnly: true }), 2);
});

test("if the endpoint stays away, the error carries the key that settles it later", async () => {
  const { client, relay, sidecar, balances } = await startBank({ settleTimeoutMs: 300 });
  relay.fault = { ...COMMIT_REPLY, effect: "cut", also: () => (relay.down = true) };
  const { code, retryable, idempotencyKey } = await failure(
    client.transaction(deposit, { idempotencyKey: true }),
  );
  assert.deepEqual([code, retryable], ["outcome-unknown", false]);

  const later = createClient({ url: sidecar.url });
  assert.equal((await later.outcomeOf(String(idempotencyKey))).state, "committed");
  assert.deepEqual(await later.outcomeOf("another key"), { state: "unused" });
  assert.equal((await failure(later.transaction(deposit, { idempotencyKey }))).code, "already-committed");
  assert.equal(await balances(), "110 100");
});

test("a signal during a commit is never reported as a rollback", async () => {
  const { client, relay, balances } = await startBank();
  const controller = new AbortController();
  relay.fault = { ...COMMIT_REPLY, effect: "silence", also: () => controller.abort() };
  assert.equal(
    (await failure(client.transaction(deposit, { signal: controller.signal }))).code,
    "outcome-unknown",
  );
  assert.equal(await balances(), "110 100");
});

test("a link lost before the commit is retried without a key", async () => {
  const { client, relay, balances } = await startBank();
  relay.fault = { on: "reply", containing: "balance", effect: "cut" };
  assert.equal(await client.transaction(deposit), 2);
  assert.equal(await balances(), "110 100");
});

test("a kept socket that has died costs no attempt", async () => {
  const { client, relay } = await startBank({ retry: { attempts: 1 } });
  await client.transaction(deposit);
  relay.fault = { on: "request", effect: "cut" };
  assert.equal(await client.transaction(deposit), 1);
  assert.equal(relay.connections, 2);
});

test("an endpoint that is away is retried, and the last error says why", async () => {
  const { client, relay } = await startBank();
  relay.down = true;
  const error = await failure(client.transaction(deposit, { retry: { attempts: 3 } }));
  assert.deepEqual([error.code, relay.connections], ["connection-lost", 3]);
  assert.match(error.message, /cannot connect/);
  assert.equal(await client.transaction(deposit, { retry: { onRetry: () => (relay.down = false) } }), 2);
});

test("a sidecar killed in the middle of its COMMIT is settled through another replica", async () => {
  const { client, database, sidecar, balances } = await startBank({ settleTimeoutMs: 300 });
  // The deferred trigger makes the COMMIT itself wait, for as long as account 2 is locked.
  await database.sql(`
    create function wait() returns trigger language plpgsql as
      'begin perform from account where id = 2 for update; return null; end';
    create constraint trigger wait after update on account initially deferred
      for each row when (new.id = 1) execute function wait()`);
  const other = createClient({ url: (await startSidecar(database)).url });
  const holder = await other.begin({ idempotencyKey: "holder" });
  await add(holder, 2, 0);

  const lost = failure(client.transaction(deposit, { idempotencyKey: "order-1" }));
  await database.waitFor(LOCK_WAITS, "1");
  await sidecar.stop("SIGKILL");
  assert.equal((await lost).code, "outcome-unknown");
  await holder.abort();
  const { state } = await other.outcomeOf("order-1");
  assert.equal(await balances(), state === "committed" ? "110 100" : "100 100");
});
