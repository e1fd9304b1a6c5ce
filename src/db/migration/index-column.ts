// The blind index that goes with a column.
import { readFlag, readName, readOptions } from '../../arguments.js'
import type { ContextPart } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import type { Keyring } from '../../keyring/door.js'
import { type BlindIndexOptions, createBlindIndex } from '../blind-index.js'
import { type Cell, type Column, isSameCell } from '../store/rows.js'
import { type Problem, rowProblem } from './failures.js'

export interface IndexOptions extends Omit<BlindIndexOptions, 'output'> {
  column: string
  /** As given to `createBlindIndex`. Default: the context, if that is one string. */
  label?: string | undefined
  /** Replaces tokens that these settings did not make, rather than fail their rows. */
  rebuild?: boolean | undefined
}

export interface IndexCheck {
  /** What the row should hold. */
  readonly token: Cell
  /** Which of the keyring's keys made the token that it does hold, or -1. */
  readonly keyPosition: number
  readonly problem: Problem | undefined
}

export type CheckIndex = (value: unknown, stored: Cell) => IndexCheck

// Settings that differ from the application's would silently make every row unfindable.
const DIFFERS = rowProblem(
  'INDEX_DIFFERS',
  "The row's token was not made with these index settings or keys.",
  { remedy: 'allow rebuild', text: 'If they are right, set index.rebuild.' },
)

export function readIndexColumn(
  given: unknown,
  keyring: Keyring,
  context: unknown,
): { name: string; checker(target: Column | undefined): CheckIndex } | undefined {
  if (given === undefined) return undefined
  const usualLabel = Array.isArray(context) && context.length === 1 ? context[0] : context
  const known = ['column', 'label', 'normalize', 'bytes', 'rebuild']
  const { column, label = usualLabel, rebuild, ...options } = readOptions(given, known, 'index')
  const [scope, mayRebuild] = [readName(label, 'index.label'), readFlag(rebuild, 'index.rebuild')]
  return {
    name: readName(column, 'index.column'),
    checker(target) {
      const index = createBlindIndex(keyring, scope, { ...options, output: target?.output })
      const needed = index.bytes * (target?.output === 'text' ? 2 : 1)
      if (needed > (target?.width ?? 0)) {
        throw invalidArgument(
          `The index column holds ${target?.width}, and a token needs ${needed}. Widen it.`,
        )
      }
      return (value, stored) => {
        const tokens = index.tokens(value as ContextPart)
        const keyPosition = tokens.findIndex((token) => isSameCell(token, stored))
        const isForeign =
          keyPosition === -1 &&
          stored !== null &&
          (stored as Uint8Array | string | undefined)?.length !== 0
        return {
          token: tokens[0],
          keyPosition,
          problem: isForeign && !mayRebuild ? DIFFERS : undefined,
        }
      }
    },
  }
}
