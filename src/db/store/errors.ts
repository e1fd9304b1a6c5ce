// From a driver's errors to ours. The driver's own are left out: they can hold a URL or a row's data.
import { unescape as percentDecoded } from 'node:querystring'
import { EversealError, invalidArgument } from '../../errors.js'
import type { Refusal } from './rows.js'

/** Thrown inside a transaction, to roll it back. */
export class StoredAltered extends Error {}

function passwordsIn(url: string): string[] {
  const spelt = [/\/\/[^:/]*:(.*)@/.exec(url)?.[1], /[?&]password=([^&]*)/.exec(url)?.[1]]
  return spelt.flatMap((password) => (password ? [password, percentDecoded(password)] : []))
}

export function databaseError(
  error: unknown,
  url = '',
  advice = 'It is safe to run the same job again.',
): EversealError {
  if (error instanceof EversealError) return error
  const { message, code } = (error ?? {}) as { message?: string; code?: string }
  const said = passwordsIn(url).reduce(
    (text, password) => text.replaceAll(password, '…'),
    message || code || 'no reason given',
  )
  return new EversealError('DATABASE_ERROR', `The database failed: ${said}. ${advice}`)
}

export function failInDatabase(error: unknown): never {
  throw databaseError(error)
}

/** Gives the code and not the message, which may quote the row. */
export function refusalOfRow(error: unknown): Refusal {
  const { code, constraint } = error as { code?: string; constraint?: string }
  const message =
    error instanceof StoredAltered
      ? "The database would have stored something else than it was given. Check the column's type and triggers."
      : `The database refused the new value (${[code, constraint].filter(Boolean).join(', ')}). Check its constraints, locks and limits.`
  return { code: 'DATABASE_ERROR', message }
}

export function unstableKey(): EversealError {
  return new EversealError(
    'DATABASE_ERROR',
    'A primary key does not read back as it is stored, so it cannot be paged by.',
  )
}

export function insideTransaction(): EversealError {
  return invalidArgument(
    'db is inside a transaction, which this job would end. Commit it first, or pass a pool or a URL.',
  )
}

export function rethrowAfter(cleanUp: () => Promise<unknown>): (error: unknown) => Promise<never> {
  return async (error) => {
    await cleanUp()
    throw error
  }
}
