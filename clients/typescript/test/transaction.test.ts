import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import type { OpenTransaction, Transaction } from "@graphql-tx/client";
import { ADD, add, failure, LOCK_WAITS, OPEN_TRANSACTIONS, startBank } from "./bank.ts";

test("a return commits, and until then nobody else sees the work", async () => {
  const { client, balances } = await startBank();
  const left = await client.transaction(async (tx) => {
    await add(tx, 2, 30);
    assert.equal(await balances(), "100 100");
    return add(tx, 1, -30);
  });
  assert.equal(left, 70);
  assert.equal(await balances(), "70 130");
});

test("a throw aborts, comes out unchanged and is not retried", async () => {
  const { client, balances, database } = await startBank();
  const [mine, attempts] = [new Error("changed my mind"), [] as number[]];
  const work = async (tx: Transaction, attempt: number) => {
    attempts.push(attempt);
    await add(tx, 1, 5);
    throw mine;
  };
  await assert.rejects(client.transaction(work), (error) => error === mine);
  assert.deepEqual(attempts, [1]);
  assert.equal(await database.sql(OPEN_TRANSACTIONS), "0");
  assert.equal(await balances(), "100 100");
});

test("a failure that the callback swallows, or never awaits, still stops the commit", async () => {
  const { client, balances } = await startBank();
  const mistakes = [
    (tx: Transaction) => tx.execute(ADD, { id: 1, amount: -500 }),
    (tx: Transaction) => tx.execute("{ no_such_field }"),
    (tx: Transaction) => tx.execute(ADD, { id: 1, amount: NaN }),
  ];
  for (const mistake of mistakes) {
    for (const awaited of [true, false]) {
      const work = async (tx: Transaction) => {
        await add(tx, 2, 500);
        // An unhandled rejection, which would end an application, fails the test.
        const failing = mistake(tx);
        if (awaited) await failing.catch(() => undefined);
      };
      const error = await failure(client.transaction(work));
      assert.equal(error.code, "transaction-aborted");
      assert.ok(error.cause instanceof Error);
    }
  }
  assert.equal(await balances(), "100 100");
});

test("pipelined calls that are awaited later throw the first failure, and no other", async () => {
  const { client, balances } = await startBank();
  const work = async (tx: Transaction) => {
    const calls = [-500, 1, 1].map((amount) => tx.execute(ADD, { id: 1, amount }));
    for (const call of calls) await call;
  };
  assert.equal((await failure(client.transaction(work))).code, "permission-error");
  assert.equal(await balances(), "100 100");
});

test("a callback cannot commit by itself, and then be reported as failed", async () => {
  const { client, balances } = await startBank();
  const work = async (tx: Transaction) => [await add(tx, 1, 1), await (tx as OpenTransaction).commit()];
  await assert.rejects(client.transaction(work), TypeError);
  assert.equal(await balances(), "100 100");
});

test("a message too large to be read fails its transaction instead of hanging", async () => {
  const { client, balances } = await startBank({}, { config: { limits: { maxMessageBytes: 1000 } } });
  const work = (tx: Transaction) =>
    Promise.all([add(tx, 1, 1), tx.execute(`{ __typename } #${"x".repeat(1000)}`)]);
  assert.equal((await failure(client.transaction(work))).code, "limit-exceeded");
  await client.transaction((tx) => add(tx, 2, 1));
  assert.equal(await balances(), "100 101");
});

test("pipelined calls each get their own reply, and transactions share one socket", async () => {
  const { client, relay } = await startBank();
  const balances = await client.transaction((tx) =>
    Promise.all([1, 2, 3, 4].map((amount) => add(tx, 1, amount))),
  );
  assert.deepEqual(balances, [101, 103, 106, 110]);
  await failure(client.transaction((tx) => add(tx, 1, -500)));
  assert.equal(await client.transaction((tx) => add(tx, 1, 1)), 111);
  assert.equal(relay.connections, 1);
});

test("a handle that outlives its transaction cannot reach the next one on its socket", async () => {
  const { client, balances } = await startBank();
  const stale = await client.transaction((tx) => tx);
  await client.transaction(async (tx) => {
    await assert.rejects(add(stale, 1, 5), /has ended/);
    await add(tx, 2, 1);
  });
  assert.equal(await balances(), "100 101");
});

test("a serialization failure is retried, also inside the application's own error", async () => {
  const { client, database, balances } = await startBank();
  const retried: number[] = [];
  const clash = (times: number) => async (tx: Transaction, attempt: number) => {
    await tx.execute("{ account { balance } }");
    if (attempt <= times) await database.sql("update account set balance = balance + 1 where id = 1");
    await add(tx, 1, 10).catch((cause: unknown) => Promise.reject(new Error("no deposit", { cause })));
  };
  const retry = { attempts: 3, onRetry: (_: unknown, attempt: number) => retried.push(attempt) };
  await client.transaction(clash(2), { isolation: "serializable", retry });
  assert.deepEqual(retried, [1, 2]);
  assert.equal(await balances(), "112 100");
  await assert.rejects(client.transaction(clash(3), { isolation: "serializable", retry }), /no deposit/);
  assert.equal(await balances(), "115 100");
});

test("racing read-modify-writes lose no update", async () => {
  const { client, balances } = await startBank({ retry: { attempts: 100, maxDelayMs: 200 } });
  const increment = async (tx: Transaction) => {
    const { account } = await tx.execute<{ account: { balance: number } }>(
      "{ account: account_by_pk(id: 1) { balance } }",
    );
    const set =
      "mutation ($to: Int!) { update_account_by_pk(pk_columns: {id: 1}, _set: {balance: $to}) { id } }";
    await tx.execute(set, { to: account.balance + 1 });
  };
  await Promise.all(
    Array.from({ length: 20 }, () => client.transaction(increment, { isolation: "serializable" })),
  );
  assert.equal(await balances(), "120 100");
});

test("a nested transaction undoes only its own work, at any depth", async () => {
  const { client, balances } = await startBank();
  await client.transaction(async (tx) => {
    await add(tx, 1, 1);
    await tx.transaction(async (middle) => {
      await add(middle, 1, 2);
      const overdraft = middle.transaction(async (inner) => [
        await add(inner, 1, 4),
        await add(inner, 2, -500),
      ]);
      assert.match((await failure(overdraft)).message, /constraint/i);
      await add(middle, 1, 8);
    });
    const regret = tx.transaction(async (inner) => {
      await inner.transaction((innermost) => add(innermost, 1, 16));
      throw new Error("regret");
    });
    await assert.rejects(regret, /regret/);
    const swallowed = tx.transaction((inner) => add(inner, 2, -500).catch(() => 0));
    assert.equal((await failure(swallowed)).code, "transaction-aborted");
    await add(tx, 1, 32);
  });
  assert.equal(await balances(), "143 100");
});

test("work interleaved with a nested transaction is refused, and nothing is saved", async () => {
  const { client, balances } = await startBank();
  const deposit = (tx: Transaction) => add(tx, 1, 1);
  const mistakes: ((tx: Transaction) => unknown)[] = [
    (tx) => tx.transaction(() => deposit(tx)).catch(() => undefined),
    (tx) => Promise.allSettled([tx.transaction(deposit), tx.transaction(deposit)]),
    (tx) => void tx.transaction(deposit).catch(() => undefined),
    (tx) => tx.transaction((middle) => void middle.transaction(deposit).catch(() => undefined)),
  ];
  for (const mistake of mistakes) {
    const work = async (tx: Transaction) => [await add(tx, 2, 1), await mistake(tx)];
    await assert.rejects(client.transaction(work), /nested transaction is still running/);
  }
  assert.equal(await balances(), "100 100");
});

test("a signal cancels a statement that waits for a lock, and a callback that waits for anything", async () => {
  const { client, database, balances } = await startBank();
  const holder = await client.begin();
  await add(holder, 1, 1);
  const [controller, reason] = [new AbortController(), new Error("enough")];
  const { signal } = controller;
  const waiting = [
    client.transaction(async (tx) => [await add(tx, 2, 1), await add(tx, 1, 1)], { signal }),
    client.transaction(() => new Promise(() => undefined), { signal }),
  ];
  await database.waitFor(LOCK_WAITS, "1");
  controller.abort(reason);
  waiting.push(client.transaction(() => assert.fail("it began"), { signal }));
  await Promise.all(waiting.map((work) => assert.rejects(work, (error) => error === reason)));
  await database.waitFor(LOCK_WAITS, "0");
  await holder.commit();
  await database.waitFor(OPEN_TRANSACTIONS, "0");
  assert.equal(await balances(), "101 100");
});

test("a deadline aborts the transaction's own signal, and is the error", async () => {
  const { client } = await startBank();
  const work = async (tx: Transaction) => tx.signal.aborted || once(tx.signal, "abort");
  assert.equal(
    (await failure(client.transaction(work, { idleTimeout: "200ms" }))).code,
    "transaction-timeout",
  );
});

test("a read-only transaction cannot write", async () => {
  const { client, balances } = await startBank();
  assert.match(
    (await failure(client.transaction((tx) => add(tx, 1, 1), { readOnly: true }))).message,
    /read.only/,
  );
  assert.equal(await balances(), "100 100");
});
