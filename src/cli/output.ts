import { closeSync, open } from 'node:fs'
import { stat } from 'node:fs/promises'
import { isatty } from 'node:tty'
import { promisify } from 'node:util'
import { invalidArgument } from '../errors.js'
import { utf8 } from '../platform/bytes.js'
import { checkTarget, writeAll, writeAtomically } from '../stream/atomic-file.js'
import type { Sink } from '../stream/pump.js'
import { failedTo } from './failure.js'
import type { OutputFlags } from './flags.js'
import { interruption } from './interruption.js'

export interface Output {
  readonly isTerminal: boolean
  write(produce: (sink: Sink) => Promise<void>): Promise<void>
}

const toStdout: Sink = (bytes) =>
  new Promise<void>((resolve, reject) => {
    process.stdout.write(bytes, (error) => (error ? reject(error) : resolve()))
  }).catch(failedTo('write to standard output'))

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
    for (const character of text) {
      const code = character.charCodeAt(0)
      const isControl = code < 0x20 ? !'\t\n\r'.includes(character) : code >= 0x7f && code <= 0x9f
      if (isControl) binaryOnTerminal('Use -o, or a pipe.')
      last = character
    }
  }

  await produce(async (bytes) => {
    check(bytes)
    await sink(bytes)
  })
  check()
  if (last !== '\n') await sink(utf8('\n'))
}

function direct(sink: Sink, isTerminal: boolean, close?: () => void): Output {
  return {
    isTerminal,
    write: (produce) =>
      (isTerminal ? writeToTerminal(sink, produce) : produce(sink)).finally(close),
  }
}

/** Checks the destination at once, so that nobody types a password for nothing. */
export async function prepareOutput(
  { output: path, force = false }: OutputFlags,
  isPrivate: boolean,
): Promise<Output> {
  if (path === undefined || path === '-' || path === '/dev/stdout')
    return direct(toStdout, isatty(1))
  const fail = failedTo(`write ${path}`)

  // A device or a pipe cannot be replaced by a rename, and must not be.
  const existing = await stat(path).catch(() => undefined)
  if (existing?.isCharacterDevice() || existing?.isFIFO()) {
    const descriptor = await promisify(open)(path, 'w').catch(fail)
    const sink: Sink = (bytes) => writeAll(descriptor, bytes).catch(fail)
    return direct(sink, isatty(descriptor), () => closeSync(descriptor))
  }

  await checkTarget(path, force).catch(fail)
  return {
    isTerminal: false,
    write: (produce) =>
      writeAtomically(path, { isPrivate, overwrite: force, signal: interruption() }, produce).catch(
        fail,
      ),
  }
}
