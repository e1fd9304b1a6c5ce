// Encrypts and decrypts files.
import { type FileHandle, open } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'
import { isRecord, readFlag } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { doorFor, type KeyringOrSecret } from '../keyring/door.js'
import { writeAtomically } from './atomic-file.js'
import { type DecryptStreamOptions, decryption } from './decryptor.js'
import { type EncryptStreamOptions, encryption } from './encryptor.js'
import type { Flow } from './flow.js'
import { inBackground, pump, readPieces } from './pump.js'
import { type RangeOptions, type RangeSource, rangeReader } from './range.js'

export interface FileOptions {
  /** Whether an existing output file may be replaced. Default false. */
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

/** Encrypts a file of any size. The output appears whole or not at all. */
export async function encryptFile(
  keyring: KeyringOrSecret,
  input: Path,
  output: Path,
  options?: EncryptStreamOptions & FileOptions,
): Promise<void> {
  const [overwrite, rest] = splitOptions(options)
  await convert(encryption(doorFor(keyring), rest), input, output, overwrite, false)
}

/** The output appears, with mode 0600, only once all of the input has been verified. */
export async function decryptFile(
  keyring: KeyringOrSecret,
  input: Path,
  output: Path,
  options?: DecryptStreamOptions & FileOptions,
): Promise<void> {
  const [overwrite, rest] = splitOptions(options)
  await convert(decryption(doorFor(keyring), rest), input, output, overwrite, true)
}

/** Decrypts part of a stream, reading only its header and the chunks that hold that part. */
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
