import type { Connection } from "./connection.ts";

/** Below the idle timeout of common proxies, which drop a socket without a word. */
const IDLE_MS = 30_000;

/** Sockets between transactions. They hold nothing in Postgres, and do not keep the process alive. */
export class IdleSockets {
  readonly #idle: Connection[] = [];
  readonly #timers = new Map<Connection, ReturnType<typeof setTimeout>>();
  #capacity: number;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  /** The most recently used, so that a surplus ages out. */
  take(): Connection | undefined {
    const connection = this.#idle.at(-1);
    if (connection) this.#remove(connection);
    connection?.holdProcess(true);
    return connection;
  }

  give(connection: Connection): void {
    if (connection.isClosed || this.#idle.length >= this.#capacity) return connection.close();
    const timer = setTimeout(() => connection.close(), IDLE_MS);
    (timer as { unref?: () => void }).unref?.();
    this.#timers.set(connection, timer);
    this.#idle.push(connection);
    connection.watchClose(() => this.#remove(connection));
    connection.holdProcess(false);
  }

  close(): void {
    this.#capacity = 0;
    for (const connection of [...this.#idle]) connection.close();
  }

  #remove(connection: Connection): void {
    connection.watchClose(undefined);
    clearTimeout(this.#timers.get(connection));
    this.#timers.delete(connection);
    this.#idle.splice(this.#idle.indexOf(connection), 1);
  }
}
