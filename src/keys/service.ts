// Calls to a key service or a store: each has a deadline, and fails with a coded error.
import { EversealError } from '../errors.js'
import type { Timer } from '../platform/index.js'

export interface Patience {
  readonly timeoutMs: number
  /** Nobody awaits a refresh in the background, so its deadline must not keep the process alive. */
  readonly isBackground?: boolean
}

export function serviceError(message: string, retryable: boolean, cause?: unknown): EversealError {
  const options = cause === undefined ? { retryable } : { retryable, cause }
  return new EversealError('KEY_SERVICE_ERROR', message, options)
}

/** `subject` begins a sentence. What a stranger throws may quote anything, so it is only the cause. */
export async function callService<T>(
  subject: string,
  { timeoutMs, isBackground }: Patience,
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
    throw serviceError(`${subject} failed. See this error's cause.`, retryable, error)
  } finally {
    clearTimeout(timer)
  }
}
