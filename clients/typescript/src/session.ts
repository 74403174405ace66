// The state of one transaction on its socket. Like the endpoint, it never commits after a failure.
import type { Connection } from "./connection.ts";
import { GraphQLTxError, isRetryable, messageOf } from "./errors.ts";
import { onAbort, startTimer, type Timer } from "./waiting.ts";

/** How long a commit that was already sent may still take to answer once the caller's signal is aborted. */
const GRACE_MS = 2000;

export class Session {
  /** How many nested transactions are running. */
  depth = 0;
  readonly #lost = new AbortController();
  readonly #connection: Connection;
  readonly #release: (connection: Connection) => void;
  readonly #unwatch: () => void;
  readonly #running = new Set<Promise<unknown>>();
  #failure: { cause: unknown } | undefined;
  #state: "open" | "closing" | "deciding" | "ended" = "open";
  #grace: Timer | undefined;

  constructor(connection: Connection, release: (connection: Connection) => void, signal?: AbortSignal) {
    this.#connection = connection;
    this.#release = release;
    connection.watchClose((cause) => {
      this.#failure ??= { cause };
      this.#lost.abort(cause);
    });
    this.#unwatch = onAbort(signal, (reason) => {
      const giveUp = () => connection.close(new Error("the signal was aborted", { cause: reason }));
      if (this.#state === "deciding") this.#grace = startTimer(GRACE_MS, giveUp);
      else connection.close(reason);
    });
  }

  get signal(): AbortSignal {
    return this.#lost.signal;
  }

  /** Whether the caller hears of a failure from the transaction as a whole, or has already. */
  get reportsFailures(): boolean {
    return this.#state === "open" || this.#lost.signal.aborted;
  }

  /** Sends a message, whose failure dooms the transaction even if the caller ignores it. */
  async send(type: string, payload: () => object): Promise<unknown> {
    this.#refuseIfEnded();
    const sending = (async () => this.#connection.send(type, payload()))().catch((cause: unknown) => {
      this.#failure ??= { cause };
      throw cause;
    });
    this.#running.add(sending);
    return sending.finally(() => this.#running.delete(sending));
  }

  /** Waits for the replies to all that was sent, and throws if any was a failure. */
  async check(): Promise<void> {
    await Promise.allSettled(this.#running);
    if (!this.#failure) return;
    const { cause } = this.#failure;
    if (this.#lost.signal.aborted) throw cause;
    const message = `the transaction has failed, and nothing in it can be committed: ${messageOf(cause)}`;
    throw new GraphQLTxError("transaction-aborted", message, { cause, retryable: isRetryable(cause) });
  }

  /** Undoes what came after a savepoint, failures too. If it cannot, the transaction stays doomed. */
  async rollBackTo(name: string): Promise<void> {
    try {
      await this.send("rollback_to", () => ({ name }));
      if (!this.#lost.signal.aborted) this.#failure = undefined;
      await this.send("release", () => ({ name }));
    } catch {
      // `send` has kept the failure.
    }
  }

  /** A savepoint undoes all that came after it, so it must not be interleaved with other work. */
  misuseIfDeeperThan(depth: number): Error | undefined {
    if (this.depth <= depth) return undefined;
    return this.misuse("a nested transaction is still running: await it, and inside it use its own handle");
  }

  /** Rolls back for a mistake in the calling code, and returns the error to throw. */
  misuse(message: string): Error {
    const error = new Error(message);
    if (this.#state === "open") this.#connection.close(error);
    return error;
  }

  /** Commits or prepares, and returns the reply's payload. */
  async decide(type: "commit" | "prepare"): Promise<unknown> {
    this.#refuseIfEnded();
    this.misuseIfDeeperThan(0); // `check` then throws it.
    this.#state = "closing";
    try {
      await this.check();
      if (this.#connection.isClosed) throw this.#lost.signal.reason;
    } catch (error) {
      await this.#rollBack();
      throw error;
    }
    this.#state = "deciding";
    try {
      return await this.#connection.send(type);
    } catch (cause) {
      // Only the endpoint's own word shows that the transaction failed.
      if (cause instanceof GraphQLTxError && cause.errors.length > 0) throw cause;
      throw new GraphQLTxError("outcome-unknown", `${type} got no reply: ${messageOf(cause)}`, { cause });
    } finally {
      this.#end();
    }
  }

  /** Never fails, since a lost socket rolls back too. Does nothing once the transaction has ended. */
  async abort(): Promise<void> {
    if (this.#state !== "open") return;
    this.#state = "closing";
    // An abort would queue behind a statement that may be waiting for a lock. Closing cancels it.
    if (this.#running.size > 0) {
      this.#connection.close(new GraphQLTxError("transaction-aborted", "the transaction was aborted"));
    }
    await this.#rollBack();
  }

  async #rollBack(): Promise<void> {
    await this.#connection.send("abort").catch((error: unknown) => this.#connection.close(error));
    this.#end();
  }

  #end(): void {
    this.#state = "ended";
    clearTimeout(this.#grace);
    this.#unwatch();
    this.#connection.watchClose(undefined);
    this.#release(this.#connection);
  }

  #refuseIfEnded(): void {
    if (this.#state !== "open") throw new Error("this transaction has ended; is an await missing?");
  }
}
