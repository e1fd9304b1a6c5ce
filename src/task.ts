// An operation is written once, as a generator that yields its slow steps. The sync form runs each
// step on the spot and the async form awaits it; with nothing to wait for, both run straight through.
// A function that returns a task may do some or all of its work at once, so run the task straight away.

export interface Step<T> {
  sync(): T
  async(): Promise<T>
}

export interface Task<T> extends Iterator<Step<unknown>, T, unknown> {
  throw(error: unknown): IteratorResult<Step<unknown>, T>
  [Symbol.iterator](): Task<T>
}

export function* perform<T>(step: Step<T>): Task<T> {
  return (yield step) as T
}

/** A step that has no async form of its own. */
export function atOnce<T>(work: () => T): Step<T> {
  return { sync: work, async: async () => work() }
}

/** A task that has finished already. A generator would take a noticeable part of a short message's time. */
class Finished<T> implements Task<T> {
  readonly value: T

  constructor(value: T) {
    this.value = value
  }

  next(): IteratorResult<Step<unknown>, T> {
    return { done: true, value: this.value }
  }

  throw(error: unknown): never {
    throw error
  }

  [Symbol.iterator](): this {
    return this
  }
}

/** A task with nothing to wait for. */
export function immediately<T>(value: T): Task<T> {
  return new Finished(value)
}

export function andThen<T, U>(task: Task<T>, next: (value: T) => U): Task<U> {
  return task instanceof Finished ? new Finished(next(task.value)) : afterWaiting(task, next)
}

function* afterWaiting<T, U>(task: Task<T>, next: (value: T) => U): Task<U> {
  return next(yield* task)
}

export function orElse<T>(task: Task<T>, onError: (error: unknown) => T): Task<T> {
  return task instanceof Finished ? task : catching(task, onError)
}

function* catching<T>(task: Task<T>, onError: (error: unknown) => T): Task<T> {
  try {
    return yield* task
  } catch (error) {
    return onError(error)
  }
}

export function runSync<T>(task: Task<T>): T {
  if (task instanceof Finished) return task.value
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

/** Makes one step of a task that has yet to finish, so that `run` is what awaits it. */
export function asStep<T>(task: Task<T>, run: (task: Task<T>) => Promise<T>): Task<T> {
  if (task instanceof Finished) return task
  return perform({ sync: () => runSync(task), async: () => run(task) })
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
