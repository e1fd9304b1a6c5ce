// What the adapters share: the checks on a field, and its values in the form that drivers take.
import type { Field } from '../db/fields/field.js'
import type { Output, Stored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'

export function isField(value: unknown): value is Field<unknown, Output> {
  return typeof (value as Partial<Field> | undefined)?.encryptSync === 'function'
}

export function checkField(field: unknown, orm: string): asserts field is Field<unknown, Output> {
  if (!isField(field)) throw invalidArgument('field must come from createField().')
  if (field.bindRow) {
    throw invalidArgument(
      `The field "${field.label}" is bound to its row, and ${orm} does not give the row's key ` +
        'with each value. Leave bindRow out, or call the field yourself on an ordinary column.',
    )
  }
}

/** Not every driver takes a plain Uint8Array for binary, and all of them take a Buffer. */
export function forDriver<V extends Stored | null | undefined>(stored: V): V {
  if (stored == null || typeof stored === 'string') return stored
  return Buffer.from(stored.buffer, stored.byteOffset, stored.length) as Stored as V
}
