// The entry point for browsers, and for any other runtime with the standard WebSocket.
import { Client } from "./client.ts";
import { type Dial, SUBPROTOCOL } from "./connection.ts";
import type { ClientOptions } from "./options.ts";

export type { Client, KeyOutcome } from "./client.ts";
export { type CoordinatedOptions, Coordinator, type Recovery } from "./coordinator.ts";
export type { Decision, DecisionLog } from "./decision-log.ts";
export type { Document, ExecuteOptions, Variables } from "./documents.ts";
export { GraphQLTxError, type ServerError } from "./errors.ts";
export type {
  BeginOptions,
  CallOptions,
  ClientOptions,
  Duration,
  Isolation,
  RetryOptions,
  TransactionOptions,
} from "./options.ts";
export type { OpenTransaction, Transaction } from "./transaction.ts";

/** Connects only when the first transaction begins. */
export function createClient(options: ClientOptions = {}): Client {
  return new Client(dial, options);
}

const dial: Dial = (url, events) => {
  const socket = new WebSocket(url, SUBPROTOCOL);
  socket.onopen = events.open;
  socket.onmessage = (event) => events.message(String(event.data));
  socket.onclose = (event) => events.close(`the socket closed with code ${event.code}`);
  return socket;
};
