// The sidecar that served this page.
import { createClient } from "@graphql-tx/client";
import { stringify } from "lossless-json";
import { parseExactly, showNumber } from "./numbers.ts";

export type Headers = Record<string, string>;

export interface Endpoint {
  name: string;
  idle_timeout_ms: number;
  max_duration_ms: number;
}

export interface Listing {
  open: { id: string; role: string; isolation: string; pid: number | null; age_ms: number }[];
  in_doubt: { id: string; role: string; age_ms: number }[];
}

export const client = createClient({
  url: new URL("v1/graphql", document.baseURI),
  bigNumber: showNumber,
  settleTimeoutMs: 10_000,
});

export async function fetchEndpoint(): Promise<Endpoint> {
  return (await call("console/endpoint.json", {})) as Endpoint;
}

export async function listTransactions(headers: Headers): Promise<Listing> {
  return (await call("v1/admin/transactions", { headers })) as Listing;
}

export async function abortTransaction(id: string, headers: Headers): Promise<void> {
  await call(`v1/admin/transactions/${encodeURIComponent(id)}/abort`, { method: "POST", headers });
}

/** The whole response, with its errors and any keys beside `data`. */
export async function postGraphQL(request: object, headers: Headers): Promise<unknown> {
  const body = stringify(request);
  return read("v1/graphql", {
    method: "POST",
    headers: { ...headers, "content-type": "application/json" },
    body,
  });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

async function call(path: string, request: RequestInit): Promise<unknown> {
  const answer = (await read(path, request)) as { errors?: { message: string }[] };
  if (answer.errors) throw new Error(answer.errors[0]?.message);
  return answer;
}

async function read(path: string, request: RequestInit): Promise<unknown> {
  const response = await fetch(path, request);
  return parseExactly(await response.text(), showNumber);
}
