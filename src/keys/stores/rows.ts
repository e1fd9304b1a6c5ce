// What a table and a collection of keysets share: the labels of a row, and how a failure is told.
import { EversealError } from '../../errors.js'
import { databaseError, isTransient } from '../../stores/sql/errors.js'
import type { Scope } from '../document.js'
import { serviceError } from '../service.js'
import type { Call } from './database.js'

export const unusable = (problem: string): EversealError =>
  new EversealError('DATABASE_ERROR', problem)

/** A name and a tenant are never empty, and a primary key cannot hold NULL. */
export const labelsOf = ({ name = '', tenant = '' }: Scope): [string, string] => [name, tenant]

export function failedTo({ db, table, action, signal }: Call): (error: unknown) => never {
  return (error) => {
    signal.throwIfAborted()
    const cause = databaseError(error, typeof db === 'string' ? db.trim() : '', '')
    if (cause.code !== 'DATABASE_ERROR') throw cause
    const message = `The keyset in "${table.table}" could not be ${action}. ${cause.message}`
    throw serviceError(message, isTransient(cause), cause)
  }
}
