// Timers and AbortSignals.

export type Timer = ReturnType<typeof setTimeout>;

/** About 25 days. `setTimeout` takes anything longer, such as `Infinity`, for no time at all. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export function startTimer(milliseconds: number, callback: () => void): Timer {
  return setTimeout(callback, Math.min(milliseconds, LONGEST_TIMER_MS));
}

/** Calls back at once if it is already aborted. Returns a function that stops watching. */
export function onAbort(signal: AbortSignal | undefined, callback: (reason: unknown) => void): () => void {
  const listener = () => callback(signal?.reason);
  if (signal?.aborted) listener();
  else signal?.addEventListener("abort", listener, { once: true });
  return () => signal?.removeEventListener("abort", listener);
}

/** Stops waiting for `work`, which goes on, once the signal is aborted. */
export async function unlessAborted<T>(
  work: T | PromiseLike<T>,
  signal: AbortSignal | undefined,
): Promise<T> {
  let unwatch: (() => void) | undefined;
  try {
    return await Promise.race([work, new Promise<never>((_, reject) => (unwatch = onAbort(signal, reject)))]);
  } finally {
    unwatch?.();
  }
}

export async function pause(milliseconds: number, signal: AbortSignal | undefined): Promise<void> {
  let timer: Timer | undefined;
  try {
    await unlessAborted(new Promise<void>((resolve) => (timer = startTimer(milliseconds, resolve))), signal);
  } finally {
    clearTimeout(timer);
  }
}
