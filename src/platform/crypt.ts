// Runs a cipher within a task: on the spot, unless the runtime has a better form for async calls.
import { perform, type Task } from '../task.js'
import type { Aead, AeadCall } from './types.js'

export type AeadArguments = Parameters<AeadCall<unknown>>

export function* sealing({ seal, background }: Aead, args: AeadArguments): Task<void> {
  if (background === undefined) return seal(...args)
  yield* perform({ sync: () => seal(...args), async: () => background.seal(...args) })
}

export function* opening({ open, background }: Aead, args: AeadArguments): Task<boolean> {
  if (background === undefined) return open(...args)
  return yield* perform({ sync: () => open(...args), async: () => background.open(...args) })
}
