// Encrypts and decrypts files.
import { type FileHandle, open } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'
import { isRecord, readFlag } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { doorFor, type KeyringOrSecret } from '../keyring/door.js'
import { writeAtomically } from './atomic-file.js'
import {
  type DecryptStreamOptions,
  decryption,
  type EncryptStreamOptions,
  encryption,
} from './codecs.js'
import type { Flow } from './flow.js'
import { inBackground, pump, readPieces } from './pump.js'
import { type RangeOptions, type RangeSource, rangeReader } from './range.js'

/** The options for writing a file. */
export interface FileOptions {
  /** Allows replacing an output file that exists. The default is false. */
  overwrite?: boolean | undefined
}

type Path = string | URL

function readPath(path: unknown, argument: string): string {
  if (path instanceof URL && path.protocol === 'file:') return fileURLToPath(path)
  if (typeof path === 'string' && path !== '' && !path.includes('\0')) return path
  throw invalidArgument(`${argument} must be a path or a file URL.`)
}

function splitOptions<T>(options: (T & FileOptions) | undefined): [boolean, T | undefined] {
  if (!isRecord(options)) return [false, options]
  const { overwrite, ...rest } = options
  return [readFlag(overwrite, 'overwrite'), rest as T]
}

async function withFile<T>(
  path: string,
  use: (file: FileHandle, size: number | undefined) => Promise<T>,
): Promise<T> {
  const file = await open(path)
  let size: number | undefined
  try {
    const stats = await file.stat()
    size = stats.isFile() ? stats.size : undefined
    return await use(file, size)
  } finally {
    // Closing waits for any read, which on a pipe may never end.
    const closing = inBackground(file.close())
    if (size !== undefined) await closing
  }
}

function convert(
  flow: Flow,
  input: Path,
  output: Path,
  overwrite: boolean,
  isPrivate: boolean,
): Promise<void> {
  const target = readPath(output, 'output')
  return withFile(readPath(input, 'input'), (file, size) => {
    flow.totalBytes = size
    const options = { overwrite, isPrivate, signal: flow.signal }
    return writeAtomically(target, options, (sink) =>
      pump(readPieces(file, flow.signal), flow, sink),
    )
  })
}

/**
 * Encrypts a file of any size, with a keyring or one secret. The output appears whole or not at
 * all. Errors of the file system, such as `ENOENT`, pass through.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or if the output exists and `overwrite` is
 * not set.
 * @example
 * await encryptFile(keyring, 'dump.sql', 'dump.evsl', { context: 'backup' })
 */
export async function encryptFile(
  keyring: KeyringOrSecret,
  input: Path,
  output: Path,
  options?: EncryptStreamOptions & FileOptions,
): Promise<void> {
  const [overwrite, rest] = splitOptions(options)
  await convert(encryption(doorFor(keyring), rest), input, output, overwrite, false)
}

/**
 * Decrypts a file of any size. The output appears only once all of the input has been verified, and
 * only its owner may read it (mode 0600). Errors of the file system pass through.
 *
 * @throws INVALID_ARGUMENT if the output exists and `overwrite` is not set. It also throws the
 * errors of `keyring.decrypt`.
 * @example
 * await decryptFile(keyring, 'dump.evsl', 'restored.sql', { context: 'backup' })
 */
export async function decryptFile(
  keyring: KeyringOrSecret,
  input: Path,
  output: Path,
  options?: DecryptStreamOptions & FileOptions,
): Promise<void> {
  const [overwrite, rest] = splitOptions(options)
  await convert(decryption(doorFor(keyring), rest), input, output, overwrite, true)
}

/**
 * Decrypts the bytes from `start` up to `end` of an encrypted stream, and reads only the header and
 * the chunks that hold them. It does not verify the rest.
 *
 * @throws INVALID_ARGUMENT if the source is an ordinary envelope, or a stream in text form.
 * @throws LIMIT_EXCEEDED if the range is over `limits.maxMessageBytes`. It also throws the other
 * errors of `keyring.decrypt`.
 * @example
 * const bytes = await decryptRange(keyring, 'video.evsl', { start: 1000, end: 2000 })
 */
export async function decryptRange(
  keyring: KeyringOrSecret,
  source: Path | Blob | RangeSource,
  options?: RangeOptions,
): Promise<Uint8Array> {
  const readRange = rangeReader(keyring, options)
  if (typeof source !== 'string' && !(source instanceof URL)) return readRange(source)
  return withFile(readPath(source, 'source'), (file, size) => {
    if (size === undefined) throw invalidArgument('source must be a regular file.')
    return readRange({
      size,
      async read(offset, length) {
        const { buffer, bytesRead } = await file.read(new Uint8Array(length), 0, length, offset)
        return buffer.subarray(0, bytesRead)
      },
    })
  })
}
