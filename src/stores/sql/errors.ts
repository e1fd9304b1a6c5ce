// From a driver's errors to ours. The driver's own are left out: they can hold a URL or a row's data.
import { unescape as percentDecoded } from 'node:querystring'
import { EversealError, invalidArgument } from '../../errors.js'

function passwordsIn(url: string): string[] {
  const spelt = [/\/\/[^:/]*:(.*)@/.exec(url)?.[1], /[?&]password=([^&]*)/.exec(url)?.[1]]
  return spelt.flatMap((password) => (password ? [password, percentDecoded(password)] : []))
}

function withoutPasswords(text: string, url: string): string {
  return passwordsIn(url).reduce((rest, password) => rest.replaceAll(password, '…'), text)
}

const MEND_URL = 'Correct the URL, and percent-encode any : / ? # @ or % in its password.'

/** For a URL that a driver refused to parse. Its password may then be anywhere after a colon. */
export function malformedUrl({ message }: Error, url: string): EversealError {
  const said = withoutPasswords(message, url).replace(/:\S+/g, ':…')
  return invalidArgument(`db is not a valid URL: ${said.replace(/\.$/, '')}. ${MEND_URL}`)
}

/** Of the network, of SQLite, of mysql2, and as SQLSTATE: a lost connection, a lock, or a server that is full or stopping. */
const TRANSIENT_CODES = [
  /^E(CONN[A-Z]+|TIMEDOUT|PIPE|AI_AGAIN|NOTFOUND|(HOST|NET)UNREACH|MFILE|NOENT)$/,
  /^(SQLITE_(BUSY|LOCKED|IOERR|PROTOCOL)|IN_TRANSACTION)/,
  /^(PROTOCOL_CONNECTION_LOST|ER_(LOCK_|CON_COUNT|TOO_MANY_USER|USER_LIMIT|SERVER_SHUTDOWN))/,
  /^(08...|40...|53...|55P03|57...|70100)$/,
]
/** The drivers give these no code. */
const TRANSIENT_MESSAGES = /^Connection terminated|timeout|connection error|in closed state/i

const transientErrors = new WeakSet<EversealError>()

/** Whether what `databaseError` reports may pass by itself. */
export function isTransient(error: EversealError): boolean {
  return transientErrors.has(error)
}

const LOCK_CODES = /^(55P03|ER_LOCK_WAIT_TIMEOUT|SQLITE_BUSY)/
/** No server can tell that a lock's holder is waiting for this job, so the advice covers both cases. */
export const AFTER_A_LOCK =
  'If this job was called inside a transaction, as in a schema migration, the lock may be that ' +
  "transaction's own: commit it first, or turn it off. Otherwise run again when the lock is gone."

/** An error that says `mayPass` is known to be transient. */
export function databaseError(error: unknown, url = '', advice?: string): EversealError {
  if (error instanceof EversealError) return error
  const {
    message,
    code,
    sqlState,
    mayPass: isKnownToPass,
  } = (error ?? {}) as Record<string, string | undefined>
  const said = withoutPasswords(message || code || 'no reason given', url)
  if (code === 'ERR_INVALID_URL') advice = MEND_URL
  advice ??= LOCK_CODES.test(code ?? '') ? AFTER_A_LOCK : 'It is safe to run the same job again.'
  const failure = new EversealError(
    'DATABASE_ERROR',
    `The database failed: ${said}. ${advice}`.trim(),
  )
  const mayPass =
    isKnownToPass ||
    TRANSIENT_CODES.some((codes) => codes.test(code ?? '') || codes.test(sqlState ?? '')) ||
    (!code && TRANSIENT_MESSAGES.test(said))
  if (mayPass) transientErrors.add(failure)
  return failure
}

export function failInDatabase(error: unknown): never {
  throw databaseError(error)
}

export function codeAndConstraint(error: unknown): string {
  const { code, constraint } = error as { code?: string; constraint?: string }
  return [code, constraint].filter(Boolean).join(', ')
}

export function lockedTable(table: string): EversealError {
  return new EversealError(
    'DATABASE_ERROR',
    `Another connection keeps the table "${table}" locked, even against reading. ${AFTER_A_LOCK}`,
  )
}

export const UNCOMMITTED = 'What a transaction adds cannot be seen until it commits.'

export function unstableKey(): EversealError {
  return new EversealError(
    'DATABASE_ERROR',
    'A primary key does not read back as it is stored, so the rows cannot be read in order. Give the table a key of integers, UUIDs or valid text.',
  )
}

export function insideTransaction(): EversealError {
  return invalidArgument(
    'db is inside a transaction, which this job would end. Commit it first. A pool or a URL will do instead, unless the transaction has written to the same tables.',
  )
}

export function rethrowAfter(cleanUp: () => Promise<unknown>): (error: unknown) => Promise<never> {
  return async (error) => {
    await cleanUp()
    throw error
  }
}

/** For where the driver's message is left out, as it may quote a row. */
export const codeOf = (error: unknown): string => String(Object(error).code ?? 'no code')
