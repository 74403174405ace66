import { isRetryable } from "./errors.ts";
import type { RetryOptions } from "./options.ts";
import { onAbort, pause, startTimer } from "./waiting.ts";

interface Policy extends RetryOptions {
  when?: (error: unknown) => boolean;
  signal?: AbortSignal | undefined;
}

/** Runs `work` until it succeeds, fails for good or is out of attempts, and then throws its last error. */
export async function retry<T>(work: (attempt: number) => Promise<T>, policy: Policy): Promise<T> {
  const { attempts = 10, firstDelayMs = 20, maxDelayMs = 2000, when = isRetryable, signal } = policy;
  for (let attempt = 1; ; attempt++) {
    try {
      return await work(attempt);
    } catch (error) {
      if (!(attempt < attempts && when(error))) throw error;
      policy.onRetry?.(error, attempt);
    }
    const longest = Math.min(maxDelayMs, firstDelayMs * 2 ** (attempt - 1));
    await pause(longest * (0.5 + Math.random() / 2), signal);
  }
}

/** Repeats something that is safe to repeat, for a time instead of a number of attempts. */
export function persist<T>(
  work: (signal: AbortSignal) => Promise<T>,
  { timeoutMs, when, signal }: Pick<Policy, "when" | "signal"> & { timeoutMs: number },
): Promise<T> {
  const limit = new AbortController();
  let lastError: unknown;
  const timer = startTimer(timeoutMs, () =>
    limit.abort(lastError ?? new Error(`no answer in ${timeoutMs} ms`)),
  );
  const unwatch = onAbort(signal, (reason) => limit.abort(reason));
  const onRetry = (error: unknown) => (lastError = error);
  const policy = { attempts: Infinity, maxDelayMs: 1000, when, onRetry, signal: limit.signal };
  return retry(() => work(limit.signal), policy).finally(() => {
    clearTimeout(timer);
    unwatch();
  });
}
