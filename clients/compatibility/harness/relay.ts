import { connect, createServer, type Socket } from "node:net";
import { listen } from "./processes.ts";

export interface Fault {
  /** A client masks what it sends on a WebSocket, so only replies and HTTP requests can be told by their text. */
  on: "request" | "reply";
  containing?: string;
  /** `cut` closes the connection. `silence` leaves it open, and passes nothing more that way. */
  effect: "cut" | "silence";
  /** Runs at the moment of the fault. */
  also?: () => void;
}

export interface Relay {
  url: string;
  /** How many it has accepted. */
  connections: number;
  /** While set, every new connection is closed at once. */
  down: boolean;
  /** Drops the next bytes that match, once. */
  fault?: Fault;
}

/** A TCP relay in front of `url`, which fails on demand. */
export async function startRelay(url: string): Promise<Relay> {
  const target = new URL(url);

  function pipe(from: Socket, to: Socket, direction: Fault["on"]) {
    let silent = false;
    from.setNoDelay().unref();
    from.on("data", (bytes) => {
      const { fault } = relay;
      if (!silent && fault?.on === direction && bytes.includes(fault.containing ?? "")) {
        relay.fault = undefined;
        silent = true;
        fault.also?.();
        if (fault.effect === "cut") from.destroy();
      }
      if (!silent) to.write(bytes);
    });
    from.on("error", () => from.destroy());
    from.on("close", () => to.destroySoon());
  }

  const server = createServer((client) => {
    relay.connections++;
    if (relay.down) return void client.destroy();
    const upstream = connect(Number(target.port), target.hostname);
    pipe(client, upstream, "request");
    pipe(upstream, client, "reply");
  });
  const relay: Relay = {
    url: `http://127.0.0.1:${await listen(server)}${target.pathname}`,
    connections: 0,
    down: false,
  };
  return relay;
}
