// From an error to a message and an exit code.
import { getSystemErrorMap } from 'node:util'
import { type ErrorCode, EversealError } from '../errors.js'
import { escapeControls } from './terminal.js'

export const EXIT = { data: 1, usage: 2, key: 3, system: 4, closedPipe: 141 } as const

const EXIT_BY_CODE: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: EXIT.usage,
  UNKNOWN_KEY: EXIT.key,
  WRONG_KEY: EXIT.key,
  DATABASE_ERROR: EXIT.system,
}

/** The library's advice names its options. Here the same things are flags. */
const ADVICE: [RegExp, string][] = [
  [/\{ limits: \{ (\w+) \} \} on the call or the keyring/, '--limit $1=N'],
  [/set overwrite/, 'pass --force'],
  [/allowUnauthenticated: true/, '--allow-unauthenticated'],
  [/plaintext: 'bytes'/, '--legacy-option plaintext=bytes'],
  [/Add it to the keyring/, 'Give it with EVERSEAL_KEYS, --key-file or a password option'],
  [
    /add a reader from everseal\/legacy|Add a reader for it from everseal\/legacy to the keyring/,
    'see --legacy and "everseal identify"',
  ],
  [/\. see --legacy/, '. See --legacy'],
  [/identify\(\)/, '"everseal identify"'],
  [/generateKey\(\)/g, '"everseal keygen"'],
  [/, or pass \{ password \} if it really is one/, ''],
  [/set confirmPlaintext/, 'pass --confirm-plaintext'],
  [/Give a journal file/, 'Give --journal FILE'],
  [/ Store a missing value as NULL.*/, ''],
  [/; envelopeSize\(\) gives the width needed/, ', or by a copy'],
  [/"accept"/, '--accept'],
  [/pass \{ key, passphrase \}/, 'check the passphrase, or give --passphrase-env'],
  [/set index.rebuild/, 'pass --index-rebuild'],
  [/Pass the context/, 'Pass the --context'],
]

/** A failure of the system, already put in words that are safe to show. */
class SystemFailure extends Error {
  readonly code: string

  constructor(action: string, cause: unknown) {
    const { code, errno, message } = cause as NodeJS.ErrnoException
    super(`${action}: ${getSystemErrorMap().get(errno ?? 0)?.[1] ?? message}.`)
    this.code = code ?? 'SYSTEM'
  }
}

/** Says what was being done when the system failed. Other errors pass through. */
export function failedTo(action: string): (error: unknown) => never {
  return (error) => {
    const isSystem = typeof (error as NodeJS.ErrnoException)?.syscall === 'string'
    throw isSystem ? new SystemFailure(`Cannot ${action}`, error) : error
  }
}

/** A key given by mistake where a file name belongs must not be echoed into a log. */
function withoutSecrets(text: string): string {
  return text
    .replace(/-----BEGIN.*/s, '-----BEGIN…')
    .replace(/ev(sk|pr)\.[\w-]*\.[\w-]+/g, 'ev$1.…')
    .replace(/(option '(?:--[\w-]+=|-\w))[^']+'/, (all, start) =>
      all.includes(',') ? all : `${start}…'`,
    )
    .replace(/(:\/\/[^:/\s]*:)\S*@/g, '$1…@')
}

export function inFlagTerms(message: string): string {
  return ADVICE.reduce((text, [pattern, flag]) => text.replace(pattern, flag), message)
}

export function errorLine(code: string, message: string): string {
  const text = withoutSecrets(message)
  const isJson = process.argv.includes('--json')
  return `${escapeControls(isJson ? JSON.stringify({ error: { code, message: text } }) : `everseal: ${text} [${code}]`)}\n`
}

/** Returns the exit code. */
export function reportFailure(error: unknown): number {
  const { code = 'INTERNAL', message = String(error) } = (error ?? {}) as NodeJS.ErrnoException
  if (code === 'EPIPE') return EXIT.closedPipe

  process.stderr.write(errorLine(code, inFlagTerms(message)))
  return error instanceof EversealError ? (EXIT_BY_CODE[error.code] ?? EXIT.data) : EXIT.system
}
