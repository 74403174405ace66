// The entry point for Node, whose own WebSocket, from version 22, cannot let the process exit while idle.
import type { Socket } from "node:net";
import WebSocket from "ws";
import { Client } from "./client.ts";
import { type Dial, SUBPROTOCOL } from "./connection.ts";
import type { ClientOptions } from "./options.ts";

export * from "./index.ts";

/** Just under the longest string that V8 can hold. */
const MAX_REPLY_BYTES = 500 * 1024 * 1024;

/** Connects only when the first transaction begins. */
export function createClient(options: ClientOptions = {}): Client {
  return new Client(dial, { ...options, url: options.url ?? process.env.GRAPHQL_TX_URL });
}

const dial: Dial = (url, events) => {
  const socket = new WebSocket(url, SUBPROTOCOL, { perMessageDeflate: false, maxPayload: MAX_REPLY_BYTES });
  let wire: Socket | undefined;
  socket.on("upgrade", (response) => (wire = response.socket));
  socket.on("open", events.open);
  socket.on("message", (data: Buffer) => events.message(data.toString()));
  // When every address of a name refuses, the error has a code and no message.
  socket.on("error", (error: NodeJS.ErrnoException) => events.close(error.message || String(error.code)));
  socket.on("close", (code) => events.close(`the socket closed with code ${code}`));
  return {
    send: (text) => socket.send(text),
    close: () => socket.terminate(),
    holdProcess: (hold) => (hold ? wire?.ref() : wire?.unref()),
  };
};
