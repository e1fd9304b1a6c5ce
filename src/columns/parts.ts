// The other columns that a legacy value needs, such as its IV. The application's fields and the
// commands both come here, so that a reader gets the same record from either.
import { isBytes, isRecord } from '../arguments.js'
import { formOf, type Output, type Stored } from '../envelope/index.js'
import { invalidArgument, located } from '../errors.js'
import type { LegacyParts } from '../keyring/door.js'
import { immediately, type Task } from '../task.js'
import { type FieldBase, fieldOf, type Nullish, type RowKey } from './field.js'
import { fromByteList, type Sealer } from './sealer.js'

/** From a reader's name for each part to the column that holds it. */
export type PartColumns = ReadonlyMap<string, string>

function isEmpty(cell: unknown): boolean {
  return cell === null || cell === '' || (isBytes(cell) && cell.length === 0)
}

/** Such cells belong to an ordinary value, which needs no parts. */
export function areEmpty(cells: readonly unknown[]): boolean {
  return cells.every(isEmpty)
}

/** Drivers give an integer as a number, a bigint or a string, so it always becomes the last. */
function toPart(cell: unknown): Stored | null | undefined {
  if (cell === null || typeof cell === 'string' || isBytes(cell)) return cell
  return typeof cell === 'bigint' || Number.isSafeInteger(cell) ? String(cell) : undefined
}

/** What the readers get beside `stored`, from the row's cells. Undefined where it stands alone. */
export function partsFor(
  stored: Stored,
  cells: readonly (readonly [name: string, cell: unknown])[],
): LegacyParts | undefined {
  if (areEmpty(cells.map(([, cell]) => cell))) return undefined
  const parts = cells.map(([name, cell]) => [name, toPart(cell)] as const)
  const unfit = parts.find(([, part]) => part === undefined)
  if (unfit === undefined) return Object.fromEntries(parts)
  if (formOf(stored) !== undefined) return undefined
  throw invalidArgument(
    `The value is not an envelope, and its part "${unfit[0]}" is missing or unusable. A part must be well-formed text, bytes, an exact integer or null.`,
  )
}

type Cell = Stored | readonly number[] | null

/** A column's own cell as `value`, and the cell of each of its parts, as the driver gave them. */
type WithParts<V, Name extends PropertyKey> = {
  /** What the encrypted column itself holds. */
  readonly value: V
} & {
  readonly [Part in Name]: Cell | number | bigint
}

/**
 * The field of a column with `parts`. To decrypt a legacy value, it also needs what those other
 * columns hold.
 */
export interface PartedField<T, O extends Output, Name extends PropertyKey>
  extends FieldBase<T, O> {
  /**
   * Decrypts a value from this column. An envelope may be passed alone, but any other value must
   * come with its parts.
   *
   * @throws AUTH_FAILED if the value was changed, or belongs to another column or row. It also
   * throws the other errors of `keyring.decrypt`.
   * @example
   * await ssn.decrypt({ value: row.ssn, iv: row.ssn_iv })
   */
  decrypt<V extends Cell | undefined>(
    stored: V | WithParts<V, Name>,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : T>
  /** Works like `decrypt`, without a promise, and throws the same errors. */
  decryptSync<V extends Cell | undefined>(
    stored: V | WithParts<V, Name>,
    rowKey?: RowKey,
  ): V extends Nullish ? V : T
}

export function partedFieldOf(sealer: Sealer, columns: PartColumns): object {
  const names = [...columns.keys()]
  const shape = `{ value, ${names.join(', ')} }`

  function partsIn(given: unknown, stored: unknown): LegacyParts | undefined {
    if (typeof stored !== 'string' && !isBytes(stored))
      throw invalidArgument(`Pass ${shape}, where value is the column's text or bytes.`)
    if (isRecord(given)) {
      return partsFor(
        stored,
        names.map((name) => [name, fromByteList(given[name])]),
      )
    }
    if (formOf(stored) !== undefined) return undefined
    throw invalidArgument(
      `The value is not an envelope, so it needs its row's parts: pass ${shape}. An ORM adapter does so where its schema and its subqueries have those columns.`,
    )
  }

  function open(given: unknown, rowKey: RowKey | undefined): Task<unknown> {
    const cell = isRecord(given) ? given.value : given
    const stored = sealer.fromDriver(cell)
    if (stored === null) return immediately(null)
    const context = sealer.contextOf(rowKey)
    let parts: LegacyParts | undefined
    try {
      parts = partsIn(given, stored)
    } catch (error) {
      throw located(`The field "${sealer.label}" could not be read.`, error)
    }
    return sealer.open(cell, context, { parts })
  }

  return fieldOf(sealer, undefined, open)
}
