import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test, type TestContext } from "node:test";
import {
  type ClientOptions,
  Coordinator,
  createClient,
  type Decision,
  type OpenTransaction,
  type Transaction,
} from "@graphql-tx/client";
import { FileDecisionLog } from "@graphql-tx/client/file-log";
import { eventually } from "@graphql-tx/compatibility";
import { add, type Bank, failure, startBank } from "./bank.ts";

const PREPARED = "select count(*) from pg_prepared_xacts where database = current_database()";
const BOTH = ["eu", "us"] as const;
const NOTHING = { committed: [], rolledBack: [], failed: [] };

async function startBanks(context: TestContext, usOptions: ClientOptions = {}) {
  const config = { twoPhaseCommit: { enabled: true } };
  const [eu, us] = await Promise.all([startBank({}, { config }), startBank(usOptions, { config })]);
  const root = mkdtempSync(join(tmpdir(), "graphql-tx-decisions-"));
  context.after(() => rmSync(root, { recursive: true }));
  const folder = join(root, "not/yet/made");
  const log = new FileDecisionLog(folder);
  const direct = (bank: Bank) => createClient({ url: bank.sidecar.url });
  return {
    eu,
    us,
    folder,
    log,
    coordinator: new Coordinator({ participants: { eu: eu.client, us: us.client }, log }),
    /** Another process's, whose links have no faults. */
    rescuer: new Coordinator({
      participants: { eu: direct(eu), us: direct(us) },
      log: new FileDecisionLog(folder),
    }),
    /** How much has moved, once nothing is left in doubt or in the log. */
    assertMoved: async (amount: number) => {
      assert.deepEqual([await eu.database.sql(PREPARED), await us.database.sql(PREPARED)], ["0", "0"]);
      assert.deepEqual(
        [await eu.balances(), await us.balances()],
        [`${100 - amount} 100`, `${100 + amount} 100`],
      );
      assert.deepEqual(await log.unfinished(), []);
    },
  };
}

async function transfer({ eu, us }: Record<"eu" | "us", Transaction>, attempt: number): Promise<number> {
  await add(eu, 1, -10);
  await add(us, 1, 10);
  return attempt;
}

/** Runs `interfere` once, when all are prepared and the decision is about to be logged. */
function beforeDecision(log: FileDecisionLog, interfere: (decision: Decision) => Promise<unknown>): void {
  const decide = log.decide.bind(log);
  log.decide = async (id, decision) => {
    log.decide = decide;
    await interfere(decision);
    return decide(id, decision);
  };
}

test("both commit, or neither does", async (context) => {
  const { coordinator, us, folder, assertMoved } = await startBanks(context);
  assert.deepEqual(await coordinator.recover(), NOTHING);
  assert.equal(await coordinator.transaction(BOTH, transfer), 1);

  const regret = coordinator.transaction(BOTH, async (parts, attempt) => {
    throw new Error(`regret ${await transfer(parts, attempt)}`);
  });
  await assert.rejects(regret, /regret 1/);

  // A deferred constraint is checked by the prepare, so this participant votes no.
  await us.database.sql(
    "alter table account add unique (balance) initially deferred; update account set balance = 120 where id = 2",
  );
  assert.equal((await failure(coordinator.transaction(BOTH, transfer))).code, "constraint-violation");
  await us.database.sql("update account set balance = 100 where id = 2");
  await assertMoved(10);
  assert.deepEqual(readdirSync(folder), []);
});

test("a lost reply to a prepare or to a commit is made good", async (context) => {
  const { coordinator, us, assertMoved } = await startBanks(context);
  us.relay.fault = { on: "reply", containing: '"prepared"', effect: "cut" };
  assert.equal(await coordinator.transaction(BOTH, transfer), 2);
  us.relay.fault = { on: "reply", containing: "commit_transaction", effect: "cut" };
  assert.equal(await coordinator.transaction(BOTH, transfer), 1);
  assert.equal(us.relay.fault, undefined);
  await assertMoved(20);
});

test("a participant that is away after the decision gets it from recovery", async (context) => {
  const { coordinator, rescuer, us, assertMoved } = await startBanks(context, { settleTimeoutMs: 300 });
  us.relay.fault = {
    on: "request",
    containing: "commit_transaction",
    effect: "cut",
    also: () => (us.relay.down = true),
  };
  const error = await failure(coordinator.transaction(BOTH, transfer));
  assert.deepEqual([error.code, error.retryable], ["commit-pending", false]);
  assert.equal((await coordinator.recover()).failed.length, 1);
  assert.equal((await rescuer.recover()).committed.length, 1);
  await assertMoved(10);
});

test("a recovery that overtakes a live coordinator makes it start again", async (context) => {
  const { coordinator, rescuer, log, assertMoved } = await startBanks(context);
  beforeDecision(log, async () => {
    assert.deepEqual(await coordinator.recover(), NOTHING);
    assert.equal((await rescuer.recover()).rolledBack.length, 1);
  });
  assert.equal(await coordinator.transaction(BOTH, transfer), 2);
  await assertMoved(10);
});

test("a log that fails leaves the decision to recovery", async (context) => {
  const { coordinator, log, eu, assertMoved } = await startBanks(context);
  beforeDecision(log, () => Promise.reject(new Error("the disk is full")));
  assert.equal((await failure(coordinator.transaction(BOTH, transfer))).code, "outcome-unknown");
  assert.equal(await eu.database.sql(PREPARED), "1");
  assert.equal((await coordinator.recover()).rolledBack.length, 1);
  await assertMoved(0);
});

test("a part that someone rolled back by hand is reported, and stays in the log", async (context) => {
  const { coordinator, log, us } = await startBanks(context);
  beforeDecision(log, async (decision) => {
    assert.ok(decision.outcome === "commit");
    await us.client.rollbackPrepared(String(decision.prepared.us));
  });
  assert.equal((await failure(coordinator.transaction(BOTH, transfer))).code, "mixed-outcome");
  assert.equal((await coordinator.recover()).failed.length, 1);
});

test("a part that someone committed by hand is reported, and is not run again", async (context) => {
  const { coordinator, rescuer, log, eu, us } = await startBanks(context);
  beforeDecision(log, async (decision) => {
    assert.ok(decision.outcome === "commit");
    await us.client.commitPrepared(String(decision.prepared.us));
    await rescuer.recover();
  });
  assert.equal((await failure(coordinator.transaction(BOTH, transfer))).code, "mixed-outcome");
  assert.deepEqual([await eu.balances(), await us.balances()], ["100 100", "110 100"]);
  assert.equal((await coordinator.recover()).failed.length, 1);
});

test("a recovery that comes just too late does not call a commit a rollback", async (context) => {
  const { coordinator, rescuer, log, assertMoved } = await startBanks(context);
  const forget = log.forget.bind(log);
  log.forget = () => Promise.reject(new Error("not yet"));
  await coordinator.transaction(BOTH, transfer);
  log.forget = forget;
  beforeDecision(log, async () => assert.equal((await rescuer.recover()).committed.length, 1));
  assert.deepEqual(await coordinator.recover(), NOTHING);
  await assertMoved(10);
});

test("a callback cannot commit one part by itself", async (context) => {
  const { coordinator, assertMoved } = await startBanks(context);
  const work = coordinator.transaction(BOTH, async (parts, attempt) => {
    await transfer(parts, attempt);
    await (parts.eu as OpenTransaction).commit();
  });
  await assert.rejects(work, TypeError);
  await assertMoved(0);
});

test("of two decisions that race in the file log, both callers learn the same one", async (context) => {
  const folder = mkdtempSync(join(tmpdir(), "graphql-tx-decisions-"));
  context.after(() => rmSync(folder, { recursive: true }));
  const log = new FileDecisionLog(folder);
  const commit: Decision = { outcome: "commit", prepared: { "a\nname": "1" } };
  for (let lead = 0; lead < 12; lead++) {
    const id = `id-${lead}`;
    await log.begin(id, ["a\nname"]);
    const committing = log.decide(id, commit);
    for (let step = 0; step < lead; step++) await log.unfinished();
    assert.deepEqual(await log.decide(id, { outcome: "rollback" }), await committing);
    assert.deepEqual(await log.participants(id), ["a\nname"]);
    await log.forget(id);
    assert.deepEqual(await log.decide(id, commit), { outcome: "rollback" });
  }
  assert.deepEqual(readdirSync(folder), []);
});

test("after kill -9 of the coordinator at each step, recovery moves all of the money or none", async (context) => {
  const { eu, us, folder, rescuer, assertMoved } = await startBanks(context);
  const steps = [
    { step: "before the log begins", inDoubt: 0, commits: false },
    { step: "before any prepare", inDoubt: 0, commits: false },
    { step: "with one prepared", inDoubt: 1, commits: false, stall: "" },
    { step: "with both prepared and no id written down", inDoubt: 2, commits: false },
    { step: "after the decision", inDoubt: 2, commits: true },
    { step: "with one committed", inDoubt: 1, commits: true, stall: "commit_transaction" },
    { step: "after both commits", inDoubt: 0, commits: true },
  ];
  let moved = 0;
  for (const { step, inDoubt, commits, stall } of steps) {
    context.diagnostic(`killed ${step}`);
    const script = new URL("crashing-coordinator.ts", import.meta.url);
    const child = fork(script, [step, folder, eu.sidecar.url, us.relay.url]);
    const exit = once(child, "exit");
    await Promise.race([once(child, "message"), exit]);
    if (stall !== undefined) us.relay.fault = { on: "request", containing: stall, effect: "silence" };
    child.send("go on");
    if (commits) moved += 10;
    if (stall !== undefined) {
      if (commits) await eu.database.waitFor("select balance from account where id = 1", String(100 - moved));
      else await eu.database.waitFor(PREPARED, "1");
      await eventually("the other's message is dropped", () => !us.relay.fault);
      child.kill("SIGKILL");
    }
    assert.deepEqual(await exit, [null, "SIGKILL"]);
    assert.equal(Number(await eu.database.sql(PREPARED)) + Number(await us.database.sql(PREPARED)), inDoubt);
    assert.deepEqual((await rescuer.recover()).failed, []);
    await assertMoved(moved);
  }
});
