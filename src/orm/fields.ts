// A field as the adapters see it, whichever call and whichever build of everseal made it.
import { isBytes } from '../arguments.js'
import type { AnyIndex } from '../columns/blind-index.js'
import type { OldColumn } from '../columns/declaration.js'
import {
  type Field,
  KEEPER,
  type OPEN,
  type ROW,
  type RowSettings,
  type SEARCH,
  type Search,
} from '../columns/field.js'
import type { TypeName } from '../columns/value-types.js'
import type { Output, Stored } from '../envelope/index.js'
import { type EversealError, invalidArgument } from '../errors.js'
import type { Keeper } from '../keyring/door.js'
import type { Task } from '../task.js'
import { watch } from './freshness.js'

export type { AnyIndex }

/** From `createField` or `defineColumns`. That of a document takes and gives objects. */
export interface AnyField extends Field<unknown, Output> {
  readonly type?: TypeName | undefined
  /** By the names that their columns have in the database. */
  readonly indexes?: Readonly<Record<string, AnyIndex>>
  readonly paths?: readonly string[]
  readonly from?: OldColumn
  [SEARCH]?(): Search
  [ROW]?(): RowSettings
  [OPEN]?(stored: unknown, rowKey?: string[]): Task<unknown>
  [KEEPER]?(): Keeper | undefined
}

export const isDocument = (field: AnyField): boolean => field.paths !== undefined

export function isField(value: unknown): value is AnyField {
  return typeof (value as Partial<Field> | undefined)?.encryptSync === 'function'
}

/** Every field comes through here, so from now on queries also wait for its keyset. */
export function checkField(field: unknown): asserts field is AnyField {
  if (!isField(field))
    throw invalidArgument('field must come from defineColumns() or createField().')
  watch(field[KEEPER]?.())
}

/** Not every driver takes a plain Uint8Array for binary, and all of them take a Buffer where there is one. */
export function forDriver<V>(stored: V): V {
  if (!isBytes(stored) || typeof Buffer === 'undefined') return stored
  return Buffer.from(stored.buffer, stored.byteOffset, stored.length) as Stored as V
}

/** For internals of an ORM that are not where they were. */
export function unsupportedVersion(orm: string, versions: string): EversealError {
  return invalidArgument(`This version of ${orm} is not supported. Use ${versions}.`)
}
