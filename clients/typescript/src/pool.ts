import type { Connection } from "./connection.ts";
import { startTimer, type Timer } from "./waiting.ts";

/** Below the idle timeout of common proxies, which drop a socket without a word. */
const IDLE_MS = 30_000;

/** Sockets between transactions. They hold nothing in Postgres, and do not keep the process alive. */
export class IdleSockets {
  /** Oldest first, each with the timer that will close it. */
  readonly #idle = new Map<Connection, Timer>();
  #capacity: number;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  /** The most recently used, so that a surplus ages out. */
  take(): Connection | undefined {
    const connection = [...this.#idle.keys()].at(-1);
    if (connection) this.#remove(connection);
    connection?.holdProcess(true);
    return connection;
  }

  give(connection: Connection): void {
    if (connection.isClosed || this.#idle.size >= this.#capacity) return connection.close();
    const timer = startTimer(IDLE_MS, () => connection.close());
    (timer as { unref?: () => void }).unref?.();
    this.#idle.set(connection, timer);
    connection.watchClose(() => this.#remove(connection));
    connection.holdProcess(false);
  }

  close(): void {
    this.#capacity = 0;
    for (const connection of this.#idle.keys()) connection.close();
  }

  #remove(connection: Connection): void {
    connection.watchClose(undefined);
    clearTimeout(this.#idle.get(connection));
    this.#idle.delete(connection);
  }
}
