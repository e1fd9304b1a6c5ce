// The one loop that tries again.

export interface RetryPolicy<T> {
  /** Which errors are worth another try. By default, none is. */
  readonly ifError?: (error: unknown) => boolean
  /** Which results are worth another try. By default, none is. */
  readonly ifResult?: (result: T) => boolean
  /** The longest pause after so many tries. It is cut by up to a half, so that processes spread out. */
  readonly pauseMs: (tries: number) => number
  readonly maxTries?: number
  /** The first try that starts after this long is the last. */
  readonly timeoutMs?: number
  /** No further try starts once it has aborted. */
  readonly signal?: AbortSignal
}

/** Ends as its last try did, whether that returned or threw. */
export async function retry<T>(attempt: () => Promise<T>, policy: RetryPolicy<T>): Promise<T> {
  const { ifError, ifResult, pauseMs, maxTries = Infinity, timeoutMs = Infinity, signal } = policy
  const deadline = performance.now() + timeoutMs
  for (let tries = 1; ; tries++) {
    const isLast = tries >= maxTries || performance.now() > deadline
    const outcome = attempt()
    const isWorthRetrying = await outcome.then(ifResult ?? no, ifError ?? no)
    if (!isWorthRetrying || isLast || signal?.aborted) return outcome
    await new Promise((resolve) => setTimeout(resolve, (pauseMs(tries) * (1 + Math.random())) / 2))
    if (signal?.aborted) return outcome
  }
}

const no = (): boolean => false
