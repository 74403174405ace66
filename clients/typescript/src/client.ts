import { Connection, type Dial } from "./connection.ts";
import {
  type Arguments,
  type Document,
  type ExecuteOptions,
  toRequest,
  type Variables,
} from "./documents.ts";
import { GraphQLTxError, hasCode, isRetryable, messageOf } from "./errors.ts";
import { post } from "./http.ts";
import type { BeginOptions, CallOptions, ClientOptions, Headers, TransactionOptions } from "./options.ts";
import { endpointUrl } from "./options.ts";
import { IdleSockets } from "./pool.ts";
import { randomId } from "./random-id.ts";
import { persist, retry } from "./retry.ts";
import { Session } from "./session.ts";
import { OpenTransaction, type Transaction } from "./transaction.ts";
import { onAbort, unlessAborted } from "./waiting.ts";

/** What became of an idempotency key. `unused` means that nothing which held it can still commit. */
export type KeyOutcome = { state: "committed" | "prepared"; transactionId: string } | { state: "unused" };

export class Client {
  readonly #dial: Dial;
  readonly #url: URL;
  readonly #options: ClientOptions;
  readonly #idle: IdleSockets;

  /** @internal */
  constructor(dial: Dial, options: ClientOptions) {
    this.#dial = dial;
    this.#url = endpointUrl(options.url);
    this.#options = options;
    this.#idle = new IdleSockets(options.maxIdleSockets ?? 10);
  }

  /**
   * Commits when `work` returns and aborts when it throws. After a retryable failure `work` runs again,
   * so it should have no effects outside the transaction.
   */
  async transaction<T>(
    work: (transaction: Transaction, attempt: number) => T | PromiseLike<T>,
    options: TransactionOptions = {},
  ): Promise<T> {
    const idempotencyKey = options.idempotencyKey === true ? randomId() : options.idempotencyKey;
    const runOnce = async (attempt: number) => {
      const transaction = await this.begin({ ...options, idempotencyKey });
      let value: T;
      try {
        value = await unlessAborted(work(transaction.forCallback(), attempt), options.signal);
      } catch (error) {
        await transaction.abort();
        throw error;
      }
      await transaction.commit().catch(async (error: unknown) => {
        if (!hasCode(error, "outcome-unknown")) throw error;
        if (idempotencyKey !== undefined) return this.#settle(idempotencyKey, error, options);
        // Running it again could apply it twice, unless it cannot write.
        throw options.readOnly ? lostCommit(error) : error;
      });
      return value;
    };
    return retry(runOnce, { ...this.#options.retry, ...options.retry, signal: options.signal });
  }

  /** Begins a transaction that the caller must end. Nothing is retried. */
  async begin(options: BeginOptions = {}): Promise<OpenTransaction> {
    const { signal } = options;
    const init = {
      headers: await this.#headers(options),
      isolation: options.isolation,
      read_only: options.readOnly,
      idempotency_key: options.idempotencyKey,
      idle_timeout: options.idleTimeout,
      max_duration: options.maxDuration,
      statement_timeout: options.statementTimeout,
      lock_timeout: options.lockTimeout,
      keep_open: true,
    };
    for (let reused = this.#idle.take(); ; reused = undefined) {
      const connection = reused ?? new Connection(this.#dial, this.#url, this.#options);
      const unwatch = onAbort(signal, (reason) => connection.close(reason));
      try {
        await connection.send("init", init);
        return new OpenTransaction(new Session(connection, (done) => this.#idle.give(done), signal));
      } catch (error) {
        connection.close(error);
        // A kept socket may lead to a replica that has gone or is going. A new one may reach another.
        if (!(reused && hasCode(error, "connection-lost", "shutting-down"))) throw error;
      } finally {
        unwatch();
      }
    }
  }

  /** One query or mutation over HTTP, in a transaction of its own. The client does not retry it. */
  async request<Data = unknown, Vars = Variables>(
    document: Document<Data, Vars>,
    ...[variables, options = {}]: Arguments<NoInfer<Vars>, ExecuteOptions & CallOptions>
  ): Promise<Data> {
    const call = {
      headers: await this.#headers(options),
      signal: options.signal,
      bigNumber: this.#options.bigNumber,
    };
    return (await post(this.#url, toRequest(document, variables, options), call)) as Data;
  }

  /** Waits for any running transaction with this key to end, and says what became of the key. */
  outcomeOf(idempotencyKey: string, options: CallOptions = {}): Promise<KeyOutcome> {
    const ask = async (signal: AbortSignal): Promise<KeyOutcome> => {
      try {
        await (await this.begin({ headers: options.headers, idempotencyKey, signal })).abort();
        return { state: "unused" };
      } catch (error) {
        if (!hasCode(error, "already-committed", "already-prepared") || !error.transactionId) throw error;
        const state = error.code === "already-committed" ? "committed" : "prepared";
        return { state, transactionId: error.transactionId };
      }
    };
    return persist(ask, { timeoutMs: this.#settleTimeoutMs, signal: options.signal });
  }

  /** The second phase. It is sent again until the endpoint confirms it, and is safe to repeat. */
  commitPrepared(transactionId: string, options: CallOptions = {}): Promise<void> {
    return this.#deliver("commit_transaction", transactionId, options);
  }

  rollbackPrepared(transactionId: string, options: CallOptions = {}): Promise<void> {
    return this.#deliver("rollback_transaction", transactionId, options);
  }

  /** Closes the idle sockets, and each busy one when its transaction ends. */
  close(): void {
    this.#idle.close();
  }

  get #settleTimeoutMs(): number {
    return this.#options.settleTimeoutMs ?? 30_000;
  }

  /** Returns if the commit whose reply was lost did happen. */
  async #settle(idempotencyKey: string, lost: GraphQLTxError, options: CallOptions): Promise<void> {
    const { state } = await this.outcomeOf(idempotencyKey, options).catch((cause: unknown) => {
      const message = `${lost.message}; asking for its outcome failed too: ${messageOf(cause)}`;
      throw new GraphQLTxError("outcome-unknown", message, { cause, idempotencyKey });
    });
    if (state !== "committed") throw lostCommit(lost);
  }

  async #deliver(field: string, id: string, { headers, signal }: CallOptions): Promise<void> {
    const document = `mutation ($id: ID!) { ${field}(transactionId: $id) }`;
    await persist((signal) => this.request(document, { id }, { headers, signal }), {
      when: (error) =>
        isRetryable(error) || hasCode(error, "outcome-unknown", "connection-lost", "invalid-reply"),
      timeoutMs: this.#settleTimeoutMs,
      signal,
    });
  }

  async #headers({ headers, signal }: CallOptions): Promise<Headers> {
    signal?.throwIfAborted();
    const { headers: own, injectTraceContext } = this.#options;
    const trace: Headers = {};
    injectTraceContext?.(trace);
    const standing = typeof own === "function" ? await unlessAborted(own(), signal) : own;
    const entries = [trace, standing, headers].flatMap((layer) => Object.entries(layer ?? {}));
    return Object.fromEntries(entries.map(([name, value]) => [name.toLowerCase(), value]));
  }
}

function lostCommit(cause: GraphQLTxError): GraphQLTxError {
  return new GraphQLTxError("connection-lost", `${cause.message}; nothing was saved`, {
    cause,
    retryable: true,
  });
}
