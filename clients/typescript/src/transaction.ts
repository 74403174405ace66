import {
  type Arguments,
  type Document,
  type ExecuteOptions,
  toRequest,
  type Variables,
} from "./documents.ts";
import { GraphQLTxError } from "./errors.ts";
import type { Session } from "./session.ts";

const COMMITTED = "Executed 'COMMIT' command";

/** What a callback works with: a whole transaction, or one that is nested in it. */
export class Transaction {
  readonly #session: Session;
  readonly #depth: number;
  #state: "active" | "nesting" | "ended" = "active";

  /** @internal */
  constructor(session: Session, depth = 0) {
    this.#session = session;
    this.#depth = depth;
  }

  /** Aborted, with the reason, if the transaction is lost: by a deadline, an admin, the link or your signal. */
  get signal(): AbortSignal {
    return this.#session.signal;
  }

  /** Runs a query or a mutation and returns its data. Calls that are not awaited in turn are pipelined. */
  async execute<Data = unknown, Vars = Variables>(
    document: Document<Data, Vars>,
    ...[variables, options]: Arguments<NoInfer<Vars>, ExecuteOptions>
  ): Promise<Data> {
    this.requireActive();
    const reply = await this.#session.send("execute", () => ({
      query: toRequest(document, variables, options),
    }));
    return (reply as { data: Data }).data;
  }

  /** Runs `work` under a savepoint. If it throws, only its own changes are undone, and the error is rethrown. */
  async transaction<T>(work: (nested: Transaction) => T | PromiseLike<T>): Promise<T> {
    this.requireActive();
    const [session, name] = [this.#session, `level ${this.#depth + 1}`];
    const nested = new Transaction(session, this.#depth + 1);
    this.#state = "nesting";
    try {
      await session.check();
      await session.send("savepoint", () => ({ name }));
      try {
        const value = await work(nested);
        nested.requireActive();
        nested.#state = "ended";
        await session.check();
        await session.send("release", () => ({ name }));
        return value;
      } catch (error) {
        if (nested.#state === "nesting") session.misuse(STILL_NESTING);
        nested.#state = "ended";
        await session.rollBackTo(name);
        throw error;
      }
    } finally {
      this.#state = "active";
    }
  }

  /** A savepoint undoes all that came after it, so it must not be interleaved with other work. */
  protected requireActive(): void {
    if (this.#state === "nesting") throw this.#session.misuse(STILL_NESTING);
    if (this.#state === "ended")
      throw this.#session.misuse("this nested transaction has ended; is an await missing?");
  }
}

const STILL_NESTING = "a nested transaction is still running: await it, and inside it use its own handle";

/** A transaction that its holder has to end. */
export class OpenTransaction extends Transaction {
  readonly #session: Session;

  /** @internal */
  constructor(session: Session) {
    super(session);
    this.#session = session;
  }

  /** Returns only if Postgres committed. After any error but `outcome-unknown`, it did not. */
  async commit(): Promise<void> {
    const reply = await this.#decide("commit");
    if (reply !== COMMITTED) throw new GraphQLTxError("transaction-aborted", String(reply));
  }

  /** The first phase of two. Returns the id for `commitPrepared` or `rollbackPrepared`. */
  async prepare(): Promise<string> {
    return ((await this.#decide("prepare")) as { transaction_id: string }).transaction_id;
  }

  /** Never fails, and does nothing once the transaction has ended, so it fits a `finally`. */
  abort(): Promise<void> {
    return this.#session.abort();
  }

  async #decide(type: "commit" | "prepare"): Promise<unknown> {
    try {
      this.requireActive();
      return await this.#session.decide(type);
    } finally {
      await this.abort();
    }
  }
}
