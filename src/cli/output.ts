// Where a command's result goes: a file, a pipe or the terminal.
import { closeSync, open } from 'node:fs'
import { stat } from 'node:fs/promises'
import { isatty } from 'node:tty'
import { promisify } from 'node:util'
import { invalidArgument } from '../errors.js'
import { utf8 } from '../platform/bytes.js'
import { writeAll } from '../platform/node/files.js'
import { checkTarget, writeAtomically } from '../stream/atomic-file.js'
import type { Sink } from '../stream/pump.js'
import { failedTo } from './failure.js'
import type { OutputFlags, SecretFlags } from './flags.js'
import { interruption } from './progress.js'
import { writeStdout } from './terminal.js'

const STANDARD_OUTPUT = ['-', '/dev/stdout', '/dev/fd/1', '/proc/self/fd/1']

export interface Destination {
  readonly isTerminal: boolean
  readonly isStandard: boolean
  write(produce: (sink: Sink) => Promise<void>): Promise<void>
}

const toStdout: Sink = (bytes) => writeStdout(bytes).catch(failedTo('write to standard output'))

export function print(text: string): Promise<void> {
  return toStdout(utf8(`${text}\n`))
}

export function binaryOnTerminal(advice: string): never {
  throw invalidArgument(`The output is binary, and is not written to a terminal. ${advice}`)
}

/** Lets only plain text through, and ends its last line. */
async function writeToTerminal(sink: Sink, produce: (sink: Sink) => Promise<void>): Promise<void> {
  const decoder = new TextDecoder('utf-8', { fatal: true })
  let last = '\n'

  function check(bytes?: Uint8Array): void {
    let text = '\0'
    try {
      text = decoder.decode(bytes, { stream: bytes !== undefined })
    } catch {}
    // A carriage return is harmless only before a newline, and may end this piece.
    const shown = (last === '\r' ? last + text : text).replace(/\r\n|[\t\n]|\r$/g, '')
    if (/[\p{Cc}\u202a-\u202e\u2066-\u2069]/u.test(shown)) binaryOnTerminal('Use -o, or a pipe.')
    last = text.at(-1) ?? last
  }

  await produce(async (bytes) => {
    check(bytes)
    await sink(bytes)
  })
  check()
  if (last !== '\n') await sink(utf8('\n'))
}

function direct(sink: Sink, isTerminal: boolean, close?: () => void): Destination {
  return {
    isTerminal,
    isStandard: sink === toStdout,
    write: (produce) =>
      (isTerminal ? writeToTerminal(sink, produce) : produce(sink)).finally(close),
  }
}

function secretFiles({
  keyFile = [],
  passwordFile,
  config,
  legacyFlags = [],
}: SecretFlags): string[] {
  const old = legacyFlags.filter(({ name }) => name === 'secret-file').map(({ value }) => value)
  return [...keyFile, ...old, passwordFile, config].filter((path) => path !== undefined)
}

/** Checks the destination at once, so that nobody types a password for nothing. */
export async function prepareOutput(
  flags: OutputFlags & SecretFlags,
  isPrivate: boolean,
): Promise<Destination> {
  const { output: path, force = false } = flags
  if (path === undefined || STANDARD_OUTPUT.includes(path)) return direct(toStdout, isatty(1))
  const fail = failedTo(`write ${path}`)

  // A device or a pipe cannot be replaced by a rename, and must not be.
  const existing = await stat(path).catch(() => undefined)
  if (existing?.isCharacterDevice() || existing?.isFIFO()) {
    const descriptor = await promisify(open)(path, 'w').catch(fail)
    const sink: Sink = (bytes) => writeAll(descriptor, bytes).catch(fail)
    return direct(sink, isatty(descriptor), () => closeSync(descriptor))
  }

  for (const source of secretFiles(flags)) {
    const stats = await stat(source).catch(() => undefined)
    if (existing && stats?.ino === existing.ino && stats.dev === existing.dev) {
      throw invalidArgument(
        'The output would replace the file that holds the secret. Choose another name.',
      )
    }
  }
  await checkTarget(path, force).catch(fail)
  return {
    isTerminal: false,
    isStandard: false,
    write: (produce) =>
      writeAtomically(path, { isPrivate, overwrite: force, signal: interruption() }, produce).catch(
        fail,
      ),
  }
}
