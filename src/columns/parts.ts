// The other columns that a legacy value needs, such as its IV. The application's fields and the
// commands both come here, so that a reader gets the same record from either.
import { isBytes } from '../arguments.js'
import { formOf, type Stored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import type { LegacyParts } from '../keyring/door.js'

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
