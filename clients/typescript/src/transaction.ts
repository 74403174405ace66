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
  #ended = false;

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
  execute<Data = unknown, Vars = Variables>(
    document: Document<Data, Vars>,
    ...[variables, options]: Arguments<NoInfer<Vars>, ExecuteOptions>
  ): Promise<Data> {
    const data = this.#execute(() => toRequest(document, variables, options));
    // One failure rejects every call behind it, and Node exits on a rejection that nobody awaits yet.
    if (this.#session.reportsFailures) data.catch(() => undefined);
    return data as Promise<Data>;
  }

  /** Runs `work` under a savepoint. If it throws, only its own changes are undone, and the error is rethrown. */
  async transaction<T>(work: (nested: Transaction) => T | PromiseLike<T>): Promise<T> {
    this.#requireInnermost();
    const session = this.#session;
    const nested = new Transaction(session, ++session.depth);
    const name = `level ${session.depth}`;
    try {
      await session.check();
      await session.send("savepoint", () => ({ name }));
      try {
        const value = await nested.#lendTo(work);
        await session.check();
        await session.send("release", () => ({ name }));
        return value;
      } catch (error) {
        await session.rollBackTo(name);
        throw error;
      }
    } finally {
      session.depth--;
    }
  }

  async #execute(request: () => object): Promise<unknown> {
    this.#requireInnermost();
    const reply = await this.#session.send("execute", () => ({ query: request() }));
    return (reply as { data: unknown }).data;
  }

  async #lendTo<T>(work: (nested: Transaction) => T | PromiseLike<T>): Promise<T> {
    try {
      return await work(this);
    } finally {
      this.#ended = true;
      this.#session.misuseIfDeeperThan(this.#depth);
    }
  }

  #requireInnermost(): void {
    if (this.#ended) throw this.#session.misuse("this nested transaction has ended; is an await missing?");
    const misuse = this.#session.misuseIfDeeperThan(this.#depth);
    if (misuse) throw misuse;
  }
}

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
    const reply = await this.#session.decide("commit");
    if (reply !== COMMITTED) throw new GraphQLTxError("transaction-aborted", String(reply));
  }

  /** The first phase of two. Returns the id for `commitPrepared` or `rollbackPrepared`. */
  async prepare(): Promise<string> {
    return ((await this.#session.decide("prepare")) as { transaction_id: string }).transaction_id;
  }

  /** Never fails, and does nothing once the transaction has ended, so it fits a `finally`. */
  abort(): Promise<void> {
    return this.#session.abort();
  }

  /** @internal A handle that cannot end the transaction, since its owner reports how that went. */
  forCallback(): Transaction {
    return new Transaction(this.#session);
  }
}
