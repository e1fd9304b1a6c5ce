// Runs slow derivations, and keeps the async ones from taking all the memory or all the threads.
import { EversealError } from '../errors.js'
import { type KdfInput, platform } from '../platform/index.js'
import type { Step } from '../task.js'
import type { CostValues, PasswordKdf } from './password-kdfs.js'

const MEMORY_BUDGET = 512 * 2 ** 20

interface Waiter {
  readonly memoryBytes: number
  readonly admit: () => void
}

// One queue for the process, since all keyrings draw on the same threads and memory. A Set keeps
// arrival order and drops its head in constant time.
const waiting = new Set<Waiter>()
let running = 0
let memoryInUse = 0

function admitWaiting(): void {
  for (const waiter of waiting) {
    const fits =
      running < platform.parallelism() && memoryInUse + waiter.memoryBytes <= MEMORY_BUDGET
    // A derivation larger than the whole budget runs alone.
    if (!fits && running > 0) return
    waiting.delete(waiter)
    running++
    memoryInUse += waiter.memoryBytes
    waiter.admit()
  }
}

function waitForTurn(memoryBytes: number): Promise<void> {
  return new Promise((admit) => {
    waiting.add({ memoryBytes, admit })
    admitWaiting()
  })
}

function endTurn(memoryBytes: number): void {
  running--
  memoryInUse -= memoryBytes
  admitWaiting()
}

/** The caller has checked `cost` against the ceilings. */
export function derivation(kdf: PasswordKdf, input: KdfInput, cost: CostValues): Step<Uint8Array> {
  function failed(cause: unknown): never {
    if (cause instanceof EversealError && cause.code === 'UNSUPPORTED') throw cause
    const message = `${kdf.name} could not run at this cost. Free some memory, or lower the cost.`
    throw new EversealError('LIMIT_EXCEEDED', message, { cause })
  }
  return {
    sync() {
      try {
        return kdf.derive(input, cost).sync()
      } catch (cause) {
        return failed(cause)
      }
    },
    // Not a callback to a helper: webpack's minifier would inline it, and mix up the variables.
    async async() {
      const memoryBytes = kdf.memoryBytes(cost)
      await waitForTurn(memoryBytes)
      try {
        return await kdf.derive(input, cost).async()
      } catch (cause) {
        return failed(cause)
      } finally {
        endTurn(memoryBytes)
      }
    },
  }
}
