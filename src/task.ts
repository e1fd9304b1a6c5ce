// An operation is written once, as a generator that yields its slow steps. The sync form runs each
// step on the spot and the async form awaits it; with nothing to wait for, both run straight through.

export interface Step<T> {
  sync(): T
  async(): Promise<T>
}

export type Task<T> = Generator<Step<unknown>, T, unknown>

export function* perform<T>(step: Step<T>): Task<T> {
  return (yield step) as T
}

/** A step that has no async form of its own. */
export function atOnce<T>(work: () => T): Step<T> {
  return { sync: work, async: async () => work() }
}

/** A task with nothing to wait for. */
// biome-ignore lint/correctness/useYield: that is its purpose
export function* immediately<T>(value: T): Task<T> {
  return value
}

export function runSync<T>(task: Task<T>): T {
  let state = task.next()
  while (!state.done) {
    let result: unknown
    try {
      result = state.value.sync()
    } catch (error) {
      state = task.throw(error)
      continue
    }
    state = task.next(result)
  }
  return state.value
}

/** `afterWait` runs each time the task is about to resume, and may throw to end it. */
export async function runAsync<T>(task: Task<T>, afterWait?: () => void): Promise<T> {
  let state = task.next()
  while (!state.done) {
    let result: unknown
    try {
      result = await state.value.async()
      afterWait?.()
    } catch (error) {
      state = task.throw(error)
      continue
    }
    state = task.next(result)
  }
  return state.value
}
