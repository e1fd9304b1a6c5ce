// An application's own encrypt function, as the inverse of a reader.
import { isDeepStrictEqual } from 'node:util'
import { isBytes, isRecord, readFlag, readOptions } from '../arguments.js'
import type { Stored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import { COMBINE, type LegacyReader, type LegacyWriter, WRITER } from '../keyring/door.js'
import { perform, type Task } from '../task.js'
import { isPromise, quietly } from './engine/value.js'

/** The options of `withWriter`. */
export interface WriterOptions {
  /**
   * Whether `encrypt` always gives the same result for a value, as with a fixed IV. A search can then
   * find the rows that it wrote. The default is false.
   */
  deterministic?: boolean | undefined
}

/**
 * Gives a reader the function that writes its format today. A column that lists it first can then
 * have `write: 'legacy'`, and be rolled back. Whatever `encrypt` returns is read back before it is
 * stored, and what it throws is never shown. If it is async, sync calls cannot use it.
 *
 * @throws INVALID_ARGUMENT for a bad argument.
 * @example
 * withWriter(legacyReader('cryptr', { secret }), (text: string) => cryptr.encrypt(text))
 */
export function withWriter<T = string>(
  reader: LegacyReader,
  encrypt: (value: T) => Stored | PromiseLike<Stored>,
  options?: WriterOptions,
): LegacyReader {
  if (!isRecord(reader) || !(COMBINE in reader))
    throw invalidArgument('reader must come from everseal/legacy, as from legacyReader().')
  if (typeof encrypt !== 'function') throw invalidArgument('encrypt must be a function.')
  const deterministic = readFlag(
    readOptions(options, ['deterministic']).deterministic,
    'deterministic',
  )
  const fault = (problem: string): Error =>
    invalidArgument(`The encrypt of "${reader.format}" ${problem}`)

  function* call(value: unknown): Task<Stored> {
    const stored = yield* perform<unknown>({
      sync: () => quietly(() => encrypt(value as T)),
      async: () => (async () => encrypt(value as T))().catch(() => undefined),
    })
    if (typeof stored === 'string' || isBytes(stored)) return stored
    if (isPromise(stored)) throw fault('is async, which a sync call cannot wait for.')
    throw fault('threw an error, or returned neither text nor bytes.')
  }

  let isUntried = deterministic
  function* write(value: unknown): Task<Stored> {
    const stored = yield* call(value)
    if (isUntried && !isDeepStrictEqual(stored, yield* call(value)))
      throw fault('gave two results for one value, so it is not deterministic.')
    isUntried = false
    return stored
  }

  const writer: LegacyWriter = { deterministic, encrypt: write }
  return Object.assign({}, reader, { [WRITER]: writer })
}
