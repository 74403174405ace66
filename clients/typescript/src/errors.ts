/** One entry of a response's `errors`. */
export interface ServerError {
  message: string;
  extensions?: { code?: string; path?: string; retryable?: boolean };
}

interface Details {
  retryable?: boolean;
  errors?: readonly ServerError[];
  transactionId?: string;
  idempotencyKey?: string;
  cause?: unknown;
}

/** A failure that the endpoint reported, or one of reaching it. */
export class GraphQLTxError extends Error {
  override readonly name = "GraphQLTxError";
  readonly code: string;
  /** Whether running the whole transaction again is safe and may help. */
  readonly retryable: boolean;
  /** As the endpoint sent them. */
  readonly errors: readonly ServerError[];
  /** With `already-committed` and `already-prepared`, the transaction that used the key. */
  readonly transactionId?: string;
  /** With `outcome-unknown`, the key to ask `outcomeOf` about later. */
  readonly idempotencyKey?: string;

  constructor(code: string, message: string, details: Details = {}) {
    super(message, "cause" in details ? { cause: details.cause } : {});
    this.code = code;
    this.retryable = details.retryable ?? false;
    this.errors = details.errors ?? [];
    this.transactionId = details.transactionId;
    this.idempotencyKey = details.idempotencyKey;
  }
}

export function fromServer(errors: readonly ServerError[]): GraphQLTxError {
  const message = errors.map((error) => error.message).join("; ");
  const { code = "unexpected", retryable } = errors[0]?.extensions ?? {};
  return new GraphQLTxError(code, message, { retryable, errors });
}

export function hasCode(error: unknown, ...codes: string[]): error is GraphQLTxError {
  return error instanceof GraphQLTxError && codes.includes(error.code);
}

/** Looks through an application's own wrappers, by their `cause`. */
export function isRetryable(error: unknown): boolean {
  const seen = new Set<Error>();
  for (let cause = error; cause instanceof Error && !seen.has(cause); cause = cause.cause) {
    if (cause instanceof GraphQLTxError) return cause.retryable;
    seen.add(cause);
  }
  return false;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
