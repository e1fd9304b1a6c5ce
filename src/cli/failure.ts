// From an error to a message and an exit code.

import { relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import { getSystemErrorMap } from 'node:util'
import { adviceOf, type ErrorCode, EversealError, type Remedy } from '../errors.js'
import { escapeControls, wantsJson } from './terminal.js'

export const EXIT = { data: 1, usage: 2, key: 3, system: 4, closedPipe: 141 } as const

const EXIT_BY_CODE: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: EXIT.usage,
  UNKNOWN_KEY: EXIT.key,
  WRONG_KEY: EXIT.key,
  SHREDDED: EXIT.key,
  DATABASE_ERROR: EXIT.system,
  KEY_SERVICE_ERROR: EXIT.system,
}

/** The library's advice names its options. Here the same things are flags. */
const REMEDIES: Record<Remedy, (subject: string | undefined) => string> = {
  'add key': () => 'Give it with EVERSEAL_KEYS, --key-file or a password option.',
  'add reader': () =>
    'See --legacy and "everseal identify", or put a functionReader() with your own decrypt function in everseal.config.',
  'add suite': () => 'Add it to --accept.',
  'allow determinism change': () => 'If that is meant, pass --allow-determinism-change.',
  'allow older key': () =>
    'List the newer key first, or to go back on purpose, pass --allow-older-key.',
  'allow side effects': () => 'To go on all the same, pass --allow-side-effects.',
  'allow overwrite': () => 'Choose another name, or pass --force to replace it.',
  'allow plaintext': () => 'If it is plain, pass --confirm-plaintext.',
  'allow rebuild': () => 'If they are right, run migrate or rotate with --index-rebuild.',
  'allow unauthenticated': () => 'Pass --allow-unauthenticated to read it all the same.',
  'confirm names': (names) =>
    `If your application uses these very two, pass --confirm-names "${names}".`,
  deploy: (revision) => `Deploy that everywhere, and then pass --deployed ${revision}.`,
  'finish rotation': () =>
    'Leave out --id to finish it, or stage a newer key with "everseal keys add".',
  force: () => 'If you know better, pass --force.',
  'generate key': () => 'Use a key from "everseal keygen".',
  'give context': () =>
    'Pass the --context that it was encrypted with, and check that the envelope was not changed or cut short.',
  'give journal': () => 'Give --journal FILE, so that converting them can be undone.',
  'give passphrase': () => 'For a locked one, check the passphrase, or give --passphrase-env.',
  'give text encoding': () =>
    'Pass --legacy-option textEncoding=utf-16le, or textEncoding=utf-8 to take it as it is.',
  identify: () =>
    `Check the reader's secret and options ("everseal identify" can find them), and that the data is unchanged.`,
  'match binding': () =>
    "Give the application's own --context and --bind-row, or to change them, --from-context.",
  'match names': () =>
    "That is not what --confirm-names says, so nothing was changed. Check the database's URL and the config's store. To see the names that it expects, leave the flag out.",
  'omit deployed': () => 'Leave out --deployed.',
  'raise limit': (name) =>
    `If you trust the input, raise it with --limit ${name}=N, for readers as well as writers.`,
  'read bytes': () =>
    'If it is text in another encoding, pass --legacy-option textEncoding=NAME. If it is binary, pass --legacy-option plaintext=bytes.',
  'refresh keyset': () => "Run this again once the keyset's store answers.",
  'rotate by hand': () =>
    'If it is the right one, use "everseal keys add", "promote" and "disable".',
  'see cause': () => '',
  'share keyring': () =>
    'Export the result of defineKeyset(), and give defineColumns() its keyring.',
  'skip empty': () => '',
  'widen column': () => 'It may have been cut short by a column that is too narrow, or by a copy.',
}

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

const OF_THE_KEYRING: readonly Remedy[] = [
  ...(['add key', 'add reader', 'add suite', 'allow unauthenticated'] as const),
  ...(['give passphrase', 'raise limit', 'read bytes'] as const),
]

/** The remedies whose flags the command in hand would refuse. The library's own advice fits then. */
const remediesInCode = new Set<Remedy>()
let isConfigRunning = false

/** From here on, the keyring is set in a module, and an error may come from that module's code. */
export function adviseForConfig(): void {
  isConfigRunning = true
  for (const remedy of OF_THE_KEYRING) remediesInCode.add(remedy)
}

/** From here on, contexts are set there too. */
export function adviseForDeclaration(): void {
  remediesInCode.add('give context')
}

export function inFlagTerms(failure: { readonly message: string }): string {
  const advice = adviceOf(failure)
  if (advice === undefined || remediesInCode.has(advice.remedy)) return failure.message
  return `${advice.problem} ${REMEDIES[advice.remedy](advice.subject)}`.trimEnd()
}

export function errorLine(code: string, message: string): string {
  const text = withoutSecrets(message)
  return `${escapeControls(wantsJson() ? JSON.stringify({ error: { code, message: text } }) : `everseal: ${text} [${code}]`)}\n`
}

/** These quote only the names of modules and exports. */
const HARMLESS = [
  /^Cannot find (module|package) '[^'\n]+'/,
  /^Package subpath '[^'\n]+' is not defined by "exports"/,
  /^The requested module '[^'\n]+' does not provide an export named '\w+'/,
  /^Unknown file extension "\.\w+"/,
  /^(require|module|exports|__dirname|__filename) is not defined in ES module scope/,
  /^Cannot use import statement outside a module/,
]

/** In a stack's frames, and where Node or jiti say that they could not parse a file. */
const PLACE =
  /(?:^ ?|^ +at (?:async )?(?:[^(\n]*\()?)((?:file:\/\/\/|\/|[A-Z]:[\\/])[^\n]*?\.[cm]?[jt]sx?):(\d+)(?::\d+\)?)?$/gm

function placeIn(stack: string): string | undefined {
  for (const [, file = '', line] of stack.matchAll(PLACE)) {
    const path = relative('', file.startsWith('file:') ? fileURLToPath(file) : file)
    if (!path.split(sep).includes('node_modules')) return `${path}:${line}`
  }
  return undefined
}

/**
 * An error from the user's own code can quote a secret, or the line of source that holds one. So
 * only its kind and its place are told.
 */
export function describeForeignError(error: unknown): string {
  if (!(error instanceof Error)) return 'Something was thrown that is not an Error.'
  const { name, message, code, stack } = error as NodeJS.ErrnoException
  const harmless = HARMLESS.map((pattern) => pattern.exec(message)?.[0]).find(Boolean)
  if (harmless) return `${harmless}.`
  const kind = /^ParseError: /.test(message) ? 'SyntaxError' : name
  const detail = /^E[A-Z_]+$/.test(String(code)) ? ` (${code})` : ''
  const place = placeIn(String(stack))
  return `${kind}${detail}${place ? ` at ${place}` : ''}. Its message is left out, as it could hold a secret.`
}

/** Where a service's failure points to its cause, which a terminal cannot look into. */
function causeOf(error: EversealError): string {
  const isPointedTo = adviceOf(error)?.remedy === 'see cause' && error.cause !== undefined
  return isPointedTo ? ` The cause: ${describeForeignError(error.cause)}` : ''
}

export function messageOf(error: unknown): string {
  if (error instanceof EversealError) return inFlagTerms(error) + causeOf(error)
  if (isConfigRunning && !(error instanceof SystemFailure)) return describeForeignError(error)
  return (error as Error | undefined)?.message ?? String(error)
}

/** Returns the exit code. */
export function reportFailure(error: unknown): number {
  const { code = 'INTERNAL' } = (error ?? {}) as NodeJS.ErrnoException
  if (code === 'EPIPE') return EXIT.closedPipe

  process.stderr.write(errorLine(code, messageOf(error)))
  return error instanceof EversealError ? (EXIT_BY_CODE[error.code] ?? EXIT.data) : EXIT.system
}

export function reportStall(): number {
  const message = 'The work stalled: something that it awaits never settles.'
  process.stderr.write(errorLine('INTERNAL', message))
  return EXIT.system
}
