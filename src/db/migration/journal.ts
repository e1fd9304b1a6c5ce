// The old values of a migration, saved before they are overwritten. SUITES.md specifies the file.
import { createReadStream } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { dirname } from 'node:path'
import { isBytes, isRecord } from '../../arguments.js'
import type { Stored } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import type { Keyring } from '../../keyring/door.js'
import { doorOf } from '../../keyring/door.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import { copyOf, utf8 } from '../../platform/bytes.js'
import { platform } from '../../platform/index.js'
import { syncDirectory, writeAll } from '../../platform/node/files.js'
import { isKey, type Names } from '../column-options.js'
import type { Cell, PrimaryKey } from '../store/rows.js'
import type { Planned } from './convert.js'

const FIRST_LINE = 'everseal journal 1'
const CONTEXT = 'everseal/1 journal'
const TERMINATOR = ';'
const NEWLINE = 0x0a
const { maxMessageBytes, maxValueItems } = HIGHEST_LIMITS
const OPTIONS = { context: CONTEXT, limits: { maxMessageBytes, maxValueItems } }

export interface Entry {
  readonly key: PrimaryKey
  readonly before: Stored
  /** Of the value that replaced it. */
  readonly digest: Uint8Array
  readonly indexBefore: Cell
}

export interface Batch extends Names {
  readonly entries: readonly Entry[]
}

export function digestOf(value: Stored): Uint8Array {
  return copyOf(platform.hash('sha256', typeof value === 'string' ? utf8(value) : value))
}

async function checkFirstLine(file: FileHandle, path: string): Promise<void> {
  const { buffer, bytesRead } = await file.read(new Uint8Array(64), 0, 64, 0)
  const start = new TextDecoder().decode(buffer.subarray(0, bytesRead))
  if (start.split('\n')[0]?.trim() === FIRST_LINE) return
  throw invalidArgument(
    `${path} is not a journal, or is no longer in ASCII. Its first line must be "${FIRST_LINE}".`,
  )
}

export class JournalWriter {
  readonly #file: FileHandle
  readonly #keyring: Keyring
  readonly #names: Names

  private constructor(file: FileHandle, keyring: Keyring, names: Names) {
    this.#file = file
    this.#keyring = keyring
    this.#names = names
  }

  /** Adds to the journal of an earlier run, and never to any other file. */
  static async open(path: string, keyring: Keyring, names: Names): Promise<JournalWriter> {
    const file = await open(path, 'a+', 0o600)
    try {
      if ((await file.stat()).size === 0) await writeAll(file.fd, utf8(`${FIRST_LINE}\n`))
      await checkFirstLine(file, path)
      await file.sync()
      await syncDirectory(dirname(path))
    } catch (error) {
      await file.close()
      throw error
    }
    return new JournalWriter(file, keyring, names)
  }

  /** Resolves once the old values are on disk. */
  async save(changes: readonly Planned[]): Promise<void> {
    if (changes.length === 0) return
    const entries = changes.map(
      ({ key, before: [before, indexBefore], after: [after] }): Entry => ({
        key,
        before,
        digest: digestOf(after),
        indexBefore,
      }),
    )
    const batch: Batch = { ...this.#names, entries }
    const suite = doorOf(this.#keyring).randomisedSuite()
    const sealed = await this.#keyring.encrypt(batch, { ...OPTIONS, suite })
    // The first newline ends whatever a crash left unfinished, so nothing is ever cut off the file.
    await writeAll(this.#file.fd, utf8(`\n${sealed}${TERMINATOR}\n`))
    await this.#file.datasync()
  }

  close(): Promise<void> {
    return this.#file.close()
  }
}

/** Where each line after the first lies. */
async function findLines(path: string): Promise<[start: number, end: number][]> {
  const lines: [number, number][] = []
  let [start, offset] = [0, 0]
  for await (const piece of createReadStream(path) as AsyncIterable<Uint8Array>) {
    for (let at = piece.indexOf(NEWLINE); at !== -1; at = piece.indexOf(NEWLINE, at + 1)) {
      if (offset + at > start) lines.push([start, offset + at])
      start = offset + at + 1
    }
    offset += piece.length
  }
  lines.push([start, offset])
  return lines.slice(1)
}

function isEntry(entry: unknown): entry is Entry {
  if (!isRecord(entry)) return false
  const isStored = (cell: unknown): boolean => typeof cell === 'string' || isBytes(cell)
  const { key, before, digest, indexBefore } = entry
  return (
    isKey(key) &&
    isStored(before) &&
    isBytes(digest) &&
    (indexBefore == null || isStored(indexBefore))
  )
}

function isBatch(batch: unknown): batch is Batch {
  if (!isRecord(batch) || !Array.isArray(batch.entries) || !batch.entries.every(isEntry))
    return false
  const { table, column, indexColumn = '' } = batch
  return [table, column, indexColumn].every((name) => typeof name === 'string')
}

export type JournalRecord = Batch | EversealError | 'unfinished'

/** The latest first, so that a row converted twice goes back step by step. */
export async function* readJournal(path: string, keyring: Keyring): AsyncGenerator<JournalRecord> {
  const file = await open(path)
  try {
    await checkFirstLine(file, path)
    for (const [start, end] of (await findLines(path)).reverse()) {
      const { buffer } = await file.read(new Uint8Array(end - start), 0, end - start, start)
      const line = new TextDecoder().decode(buffer).trim()
      if (line === '' || line === FIRST_LINE) continue
      yield line.endsWith(TERMINATOR) ? await openRecord(line.slice(0, -1), keyring) : 'unfinished'
    }
  } finally {
    await file.close()
  }
}

async function openRecord(sealed: string, keyring: Keyring): Promise<JournalRecord> {
  try {
    // A legacy reader gives text or bytes, so it can never pass for a batch.
    const batch = await keyring.decrypt(sealed, OPTIONS)
    return isBatch(batch)
      ? batch
      : new EversealError('MALFORMED', 'A line of the journal is not a batch of rows.')
  } catch (error) {
    if (error instanceof EversealError) return error
    throw error
  }
}
