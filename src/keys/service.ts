// Calls to a key service or a store: their deadline, their coded errors, their age, and sharing one.
import { EversealError, withAdvice } from '../errors.js'
import type { Timer } from '../platform/index.js'

export interface Deadline {
  readonly timeoutMs: number
  /** Nobody awaits a refresh in the background, so its deadline must not keep the process alive. */
  readonly isBackground?: boolean
}

export function serviceError(message: string, retryable: boolean, cause?: unknown): EversealError {
  const options = cause === undefined ? { retryable } : { retryable, cause }
  return new EversealError('KEY_SERVICE_ERROR', message, options)
}

/** For a failure that only its cause explains. The command then describes that, as a terminal cannot look into it. */
export function seeCause(error: EversealError): EversealError {
  return withAdvice(error, { remedy: 'see cause', problem: error.message, text: '' })
}

/** `subject` begins a sentence. What a stranger throws may quote anything, so it is only the cause. */
export async function callService<T>(
  subject: string,
  { timeoutMs, isBackground }: Deadline,
  call: (signal: AbortSignal) => T | Promise<T>,
): Promise<T> {
  const controller = new AbortController()
  let timer: ReturnType<typeof setTimeout> | undefined
  const deadline = new Promise<never>((_, reject) => {
    timer = setTimeout(() => {
      const message = `${subject} did not answer within timeoutMs (${timeoutMs}).`
      const cause = new DOMException(message, 'TimeoutError')
      reject(serviceError(message, true, cause))
      controller.abort(cause)
    }, timeoutMs)
    if (isBackground) (timer as Timer).unref?.()
  })
  try {
    return await Promise.race([call(controller.signal), deadline])
  } catch (error) {
    if (error instanceof EversealError) throw error
    const retryable = (error as { retryable?: unknown } | undefined)?.retryable !== false
    throw seeCause(serviceError(`${subject} failed. See this error's cause.`, retryable, error))
  } finally {
    clearTimeout(timer)
  }
}

export interface Moment {
  readonly wall: number
  readonly steady: number
}

export function now(): Moment {
  return { wall: Date.now(), steady: performance.now() }
}

/** Neither a clock that was set back nor a suspended machine can make it look young. */
export function ageOf({ wall, steady }: Moment): number {
  return Math.max(Date.now() - wall, performance.now() - steady)
}

/** Lets callers who want the same thing at the same time share one call. */
export class SingleFlight<T> {
  readonly #running = new Map<string, { result: Promise<T>; startedAt: Moment }>()
  readonly #maxAgeMs: number

  /** An older call is not joined, since a serverless runtime may have dropped it, timers and all. */
  constructor(maxAgeMs: number) {
    this.#maxAgeMs = maxAgeMs
  }

  run(name: string, start: () => Promise<T>): Promise<T> {
    const running = this.#running.get(name)
    if (running !== undefined && ageOf(running.startedAt) < this.#maxAgeMs) return running.result
    const result: Promise<T> = start().finally(() => {
      if (this.#running.get(name)?.result === result) this.#running.delete(name)
    })
    this.#running.set(name, { result, startedAt: now() })
    return result
  }
}
