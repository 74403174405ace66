// Two-phase commit across endpoints, with presumed abort. Each part begins under an idempotency key made
// from the logged id, so recovery finds a prepared transaction even if its own id was never written down.
import type { Client } from "./client.ts";
import type { Decision, DecisionLog } from "./decision-log.ts";
import { GraphQLTxError, hasCode, messageOf } from "./errors.ts";
import type { TransactionOptions } from "./options.ts";
import { randomId } from "./random-id.ts";
import { retry } from "./retry.ts";
import type { OpenTransaction, Transaction } from "./transaction.ts";
import { unlessAborted } from "./waiting.ts";

/** There are no headers for one call: recovery has to act as the same identity, which is the client's. */
export type CoordinatedOptions = Omit<TransactionOptions, "headers" | "idempotencyKey" | "readOnly">;

export interface Recovery {
  committed: string[];
  rolledBack: string[];
  /** These stay in the log, for the next recovery. */
  failed: { id: string; error: unknown }[];
}

type Work<Name extends string, T> = (parts: Record<Name, Transaction>, attempt: number) => T | PromiseLike<T>;

export class Coordinator<Name extends string> {
  readonly #clients: ReadonlyMap<string, Client>;
  readonly #log: DecisionLog;
  readonly #running = new Set<string>();

  /** The log holds the participants' names, so a name must keep its endpoint and its identity. */
  constructor({ participants, log }: { participants: Record<Name, Client>; log: DecisionLog }) {
    this.#clients = new Map(Object.entries<Client>(participants));
    this.#log = log;
  }

  /** Commits on all the named participants or on none, and retries as `Client.transaction` does. */
  transaction<Chosen extends Name, T>(
    participants: readonly Chosen[],
    work: Work<Chosen, T>,
    options: CoordinatedOptions = {},
  ): Promise<T> {
    // One order for all, or two transactions could each hold the last connection that the other needs.
    const names = [...new Set(participants)].sort();
    const runOnce = async (attempt: number) => {
      const id = randomId();
      this.#running.add(id);
      const parts = new Map<string, OpenTransaction>();
      try {
        for (const name of names) {
          const own = { headers: undefined, idempotencyKey: keyOf(id, name) };
          parts.set(name, await this.#client(name).begin({ ...options, ...own }));
        }
        const handles = Object.fromEntries(Array.from(parts, ([name, part]) => [name, part.forCallback()]));
        const value = await unlessAborted(
          work(handles as Record<Chosen, Transaction>, attempt),
          options.signal,
        );
        await this.#commit(id, parts);
        return value;
      } finally {
        await Promise.all(Array.from(parts.values(), (part) => part.abort()));
        this.#running.delete(id);
      }
    };
    return retry(runOnce, { ...options.retry, signal: options.signal });
  }

  /**
   * Finishes what the log has left: commits what was decided, and rolls back the rest. Call it at start-up
   * and now and then. It is safe beside a live coordinator, which at worst has to run its callback again.
   */
  async recover(): Promise<Recovery> {
    const recovery: Recovery = { committed: [], rolledBack: [], failed: [] };
    for (const id of await this.#log.unfinished()) {
      if (this.#running.has(id)) continue;
      try {
        const decision = await this.#log.decide(id, { outcome: "rollback" });
        // Read second: if another process has finished the entry, `decide` says rollback even of a commit.
        const names = await this.#log.participants(id);
        if (names.length === 0) continue;
        await this.#finish(id, names, decision);
        (decision.outcome === "commit" ? recovery.committed : recovery.rolledBack).push(id);
      } catch (error) {
        recovery.failed.push({ id, error });
      }
    }
    return recovery;
  }

  async #commit(id: string, parts: Map<string, OpenTransaction>): Promise<void> {
    const names = [...parts.keys()];
    await this.#log.begin(id, names);
    const prepared: Record<string, string> = {};
    const refusals = await failuresOf([...parts], async ([name, part]) => {
      prepared[name] = await part.prepare();
    });

    const wanted: Decision =
      refusals.length === 0 ? { outcome: "commit", prepared } : { outcome: "rollback" };
    const decision = await this.#log.decide(id, wanted).catch((cause: unknown) => {
      // A commit may have been written, and only recovery can tell. A rollback needs no record.
      if (wanted.outcome === "rollback") return wanted;
      const message = `the decision on ${id} may not be logged; recover() will settle it: ${messageOf(cause)}`;
      throw new GraphQLTxError("outcome-unknown", message, { cause });
    });
    await this.#finish(id, names, decision);
    if (decision.outcome === "commit") return;

    const cause = refusals.length > 0 ? refusals[0] : new Error("another process's recovery came first");
    if (refusals.length > 0 && !hasCode(cause, "outcome-unknown")) throw cause;
    const message = `${id} was rolled back everywhere: ${messageOf(cause)}`;
    throw new GraphQLTxError("transaction-aborted", message, { cause, retryable: true });
  }

  /** Tells every participant, also when one of them cannot be reached. */
  async #finish(id: string, names: string[], decision: Decision): Promise<void> {
    const failures = await failuresOf(names, async (name) => {
      const client = this.#client(name);
      if (decision.outcome === "commit") return client.commitPrepared(decision.prepared[name] ?? "");
      const found = await client.outcomeOf(keyOf(id, name));
      // For a part that someone has committed, this fails with `already-committed`.
      if (found.state !== "unused") await client.rollbackPrepared(found.transactionId);
    });
    if (failures.length > 0) throw unfinished(id, decision, failures);
    // The work is done whatever becomes of this. An entry that stays is finished again, harmlessly.
    await this.#log.forget(id).catch(() => undefined);
  }

  #client(name: string): Client {
    const client = this.#clients.get(name);
    if (!client) throw new Error(`this coordinator has no participant named ${JSON.stringify(name)}`);
    return client;
  }
}

function keyOf(id: string, participant: string): string {
  return `two-phase:${id}:${participant}`;
}

/** Runs all at once, and waits for all. */
async function failuresOf<Item>(items: Item[], work: (item: Item) => Promise<void>): Promise<unknown[]> {
  const results = await Promise.allSettled(items.map(work));
  return results.flatMap((result): unknown[] => (result.status === "rejected" ? [result.reason] : []));
}

function unfinished(id: string, { outcome }: Decision, failures: unknown[]): GraphQLTxError {
  const contrary = failures.find((error) => hasCode(error, "transaction-aborted", "already-committed"));
  const cause = contrary ?? failures[0];
  const [code, state] = contrary
    ? ["mixed-outcome", "someone ended a part of it the other way"]
    : [`${outcome}-pending`, "a participant has yet to get it from recover()"];
  return new GraphQLTxError(code, `the decision on ${id} is ${outcome}, but ${state}: ${messageOf(cause)}`, {
    cause,
  });
}
