import { fromServer, GraphQLTxError, messageOf, type ServerError } from "./errors.ts";
import { parseJson, writeJson } from "./json.ts";
import type { CallOptions, ClientOptions } from "./options.ts";

interface GraphQLResponse {
  data?: unknown;
  errors?: ServerError[];
}

/** One GraphQL request. It may have run even if no answer came, so that failure is not retryable. */
export async function post(
  url: URL,
  request: object,
  options: CallOptions & Pick<ClientOptions, "bigNumber">,
): Promise<unknown> {
  const { signal, bigNumber } = options;
  const headers = new Headers(options.headers);
  headers.set("content-type", "application/json");
  const body = writeJson(request);
  let response: Response, text: string;
  try {
    // A redirect would carry the admin secret to another host.
    response = await fetch(url, { method: "POST", headers, body, signal, redirect: "error" });
    text = await response.text();
  } catch (cause) {
    signal?.throwIfAborted();
    const detail = messageOf(cause instanceof Error ? (cause.cause ?? cause) : cause);
    throw new GraphQLTxError("connection-lost", `the endpoint did not answer: ${detail}`, { cause });
  }

  let answer: GraphQLResponse | null;
  try {
    answer = parseJson(text, bigNumber) as GraphQLResponse | null;
  } catch (cause) {
    const message = `the answer, with status ${response.status}, cannot be read: ${messageOf(cause)}`;
    throw new GraphQLTxError("invalid-reply", message, { cause });
  }
  if (answer?.errors?.length) throw fromServer(answer.errors);
  if (answer?.data !== undefined) return answer.data;
  throw new GraphQLTxError("invalid-reply", `the answer, with status ${response.status}, is not GraphQL`);
}
