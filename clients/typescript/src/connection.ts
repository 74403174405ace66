// One socket of the graphql-tx subprotocol. The endpoint answers messages in order.
import { fromServer, GraphQLTxError, messageOf, type ServerError } from "./errors.ts";
import { parseJson, writeJson } from "./json.ts";
import type { ClientOptions } from "./options.ts";
import { startTimer, type Timer } from "./waiting.ts";

export const SUBPROTOCOL = "graphql-tx";

/** The little that we need of a WebSocket, which Node 20 does not have built in. */
export interface Socket {
  send(text: string): void;
  close(): void;
  /** Whether it keeps the process from exiting. */
  holdProcess?(hold: boolean): void;
}

export interface SocketEvents {
  open: () => void;
  message: (text: string) => void;
  close: (cause: string) => void;
}

export type Dial = (url: string, events: SocketEvents) => Socket;

interface Reply {
  type: string;
  request_id?: string;
  payload?: unknown;
  /** These three stand beside the payload of an `init_error`. */
  code?: string;
  retryable?: boolean;
  transaction_id?: string;
}

interface Waiter {
  requestId: string;
  resolve: (payload: unknown) => void;
  reject: (error: unknown) => void;
}

export class Connection {
  readonly #socket: Socket;
  readonly #options: ClientOptions;
  readonly #waiters: Waiter[] = [];
  /** What was sent before the socket opened. */
  #unsent: string[] | undefined = [];
  #closed: { reason: unknown } | undefined;
  #timer: Timer | undefined;
  #onClose: ((reason: unknown) => void) | undefined;
  #requests = 0;

  constructor(dial: Dial, url: URL, options: ClientOptions) {
    this.#options = options;
    this.#socket = dial(url.href.replace(/^http/, "ws"), {
      open: () => {
        for (const text of this.#unsent ?? []) this.#socket.send(text);
        this.#unsent = undefined;
        this.#restartTimer();
      },
      message: (text) => this.#receive(text),
      close: (cause) => this.#lose(cause),
    });
  }

  /** Resolves with the reply's payload. */
  send(type: string, payload: object = {}): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw this.#closed.reason;
      const requestId = String(++this.#requests);
      const text = writeJson({ type, payload: { ...payload, request_id: requestId } });
      if (this.#waiters.push({ requestId, resolve, reject }) === 1) this.#restartTimer();
      if (this.#unsent) this.#unsent.push(text);
      else this.#socket.send(text);
    });
  }

  /** The endpoint then rolls back whatever is open, also in the middle of a statement. */
  close(reason?: unknown): void {
    if (this.#closed) return;
    this.#closed = { reason };
    clearTimeout(this.#timer);
    this.#socket.close();
    for (const waiter of this.#waiters.splice(0)) waiter.reject(reason);
    this.#onClose?.(reason);
  }

  /** Replaces the listener, and calls it at once if the socket has already closed. */
  watchClose(listener: ((reason: unknown) => void) | undefined): void {
    this.#onClose = listener;
    if (this.#closed) listener?.(this.#closed.reason);
  }

  get isClosed(): boolean {
    return this.#closed !== undefined;
  }

  holdProcess(hold: boolean): void {
    this.#socket.holdProcess?.(hold);
  }

  #receive(text: string): void {
    try {
      const reply = parseJson(text, this.#options.bigNumber) as Reply;
      const error = errorOf(reply);
      // A deadline, an admin, or a message that could not be read: the transaction is over.
      if (reply.type === "error" && reply.request_id === undefined) return this.close(error);
      // A failed commit is answered twice, with an error and then a close.
      if (reply.request_id !== undefined && reply.request_id !== this.#waiters[0]?.requestId) return;
      const waiter = this.#waiters.shift();
      this.#restartTimer();
      if (error) waiter?.reject(error);
      else waiter?.resolve(reply.payload);
    } catch (cause) {
      this.close(
        new GraphQLTxError("invalid-reply", `a reply cannot be read: ${messageOf(cause)}`, { cause }),
      );
    }
  }

  #restartTimer(): void {
    clearTimeout(this.#timer);
    if (this.#waiters.length === 0) return;
    const { connectTimeoutMs = 10_000, replyTimeoutMs = 360_000 } = this.#options;
    const patience = this.#unsent ? connectTimeoutMs : replyTimeoutMs;
    this.#timer = startTimer(patience, () => this.#lose(`no answer in ${patience} ms`));
  }

  #lose(cause: string): void {
    const what = this.#unsent ? "cannot connect to the endpoint" : "the connection to the endpoint was lost";
    this.close(new GraphQLTxError("connection-lost", `${what}: ${cause}`, { retryable: true }));
  }
}

function errorOf(reply: Reply): GraphQLTxError | undefined {
  if (reply.type === "error") return fromServer((reply.payload as { errors: ServerError[] }).errors);
  if (reply.type !== "init_error") return undefined;
  const details = { retryable: reply.retryable, transactionId: reply.transaction_id };
  return new GraphQLTxError(reply.code ?? "unexpected", String(reply.payload), details);
}
