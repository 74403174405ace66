import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, type Server, Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

const PATIENCE_MS = 90_000;

/** Waits until `look` gives something truthy, and returns that. */
export async function eventually<T>(
  what: string,
  look: () => T | false | undefined | Promise<T | false | undefined>,
): Promise<T> {
  const giveUp = Date.now() + PATIENCE_MS;
  for (;;) {
    const found = await look();
    if (found) return found;
    if (Date.now() > giveUp) throw new Error(`gave up waiting until ${what}`);
    await sleep(25);
  }
}

/** Listens on a free port of loopback, and returns the port. */
export async function listen(server: Server): Promise<number> {
  await once(server.listen(0, "127.0.0.1"), "listening");
  server.unref();
  return (server.address() as AddressInfo).port;
}

/** Lets this process exit while the child still runs. */
export function background<Child extends ChildProcess>(child: Child): Child {
  child.unref();
  for (const pipe of child.stdio) if (pipe instanceof Socket) pipe.unref();
  return child;
}
