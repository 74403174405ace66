export type Isolation = "read-committed" | "repeatable-read" | "serializable";
export type Headers = Record<string, string>;
/** As in the endpoint's settings: `200ms`, `30s`, `5m`. */
export type Duration = `${number}${"ms" | "s" | "m" | "h"}`;

export interface ClientOptions {
  /** The endpoint, with `http`, `https`, `ws` or `wss`. In Node the default is `$GRAPHQL_TX_URL`. */
  url?: string | URL;
  /** A function is called for each attempt, so it can renew a token. It must keep the same identity. */
  headers?: Headers | (() => Headers | Promise<Headers>);
  /** Adds `traceparent` and `tracestate` to the headers, as OpenTelemetry's `propagation.inject` does. */
  injectTraceContext?: (headers: Headers) => void;
  retry?: RetryOptions;
  /** Reads a number that would lose digits as a JavaScript number. By default it stays a string. */
  bigNumber?: (digits: string) => unknown;
  /** How many sockets to keep for later transactions. Default 10. */
  maxIdleSockets?: number;
  /** Default 10 s. */
  connectTimeoutMs?: number;
  /** After this long without a reply the link counts as lost. Default 6 min, above `maxDuration`. */
  replyTimeoutMs?: number;
  /** How long to keep asking for a lost outcome, or delivering a two-phase decision. Default 30 s. */
  settleTimeoutMs?: number;
}

export interface RetryOptions {
  /** How many times the callback may run in all. Default 10. */
  attempts?: number;
  /** The pause doubles from this, with jitter. Default 20 ms. */
  firstDelayMs?: number;
  /** Default 2 s. */
  maxDelayMs?: number;
  onRetry?: (error: unknown, failedAttempt: number) => void;
}

export interface CallOptions {
  /** Added to the client's own, in place of any of the same name. */
  headers?: Headers;
  signal?: AbortSignal;
}

export interface BeginOptions extends CallOptions {
  isolation?: Isolation;
  readOnly?: boolean;
  /** Recorded with the commit, so that the work applies at most once. */
  idempotencyKey?: string;
  /** A deadline can only be made shorter than the endpoint's. */
  idleTimeout?: Duration;
  maxDuration?: Duration;
  statementTimeout?: Duration;
  lockTimeout?: Duration;
}

export interface TransactionOptions extends Omit<BeginOptions, "idempotencyKey"> {
  /** With a key, a lost reply to commit is settled. `true` makes one up for this call. */
  idempotencyKey?: string | true;
  retry?: RetryOptions;
}

/** The address of `/v1/graphql`, over HTTP. */
export function endpointUrl(url: string | URL | undefined): URL {
  if (!url) throw new TypeError("no endpoint: pass the option url, or in Node set GRAPHQL_TX_URL");
  const text = String(url).replace(/^ws/i, "http");
  if (!/^https?:\/\//i.test(text)) throw new TypeError("the url must start with http, https, ws or wss");
  const endpoint = new URL(text);
  if (endpoint.username || endpoint.password)
    throw new TypeError("send credentials as headers, not in the url");
  if (endpoint.pathname === "/") endpoint.pathname = "/v1/graphql";
  return endpoint;
}
