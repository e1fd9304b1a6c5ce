// The old values of a migration, saved before they are overwritten. SUITES.md specifies the file.
import { createReadStream } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { dirname } from 'node:path'
import { isBytes, isRecord } from '../../arguments.js'
import { formOf, type Stored } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { parseJson } from '../../exact.js'
import type { Door } from '../../keyring/door.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import { copyOf, equalBytes, NO_BYTES, utf8 } from '../../platform/bytes.js'
import { toHex } from '../../platform/encoding.js'
import { platform } from '../../platform/index.js'
import { syncDirectory, writeAll } from '../../platform/node/files.js'
import { type Cell, isList, isNative, isSameJson, type PrimaryKey } from '../../stores/store.js'
import { isKey } from '../shared/options.js'
import type { ColumnTarget } from '../shared/target.js'
import type { Rewrite } from './convert.js'

const FIRST_LINE = 'everseal journal 2'
const FIRST_LINES = [FIRST_LINE, 'everseal journal 1']
const CONTEXT = 'everseal/2 journal'
const FIRST_CONTEXT = 'everseal/1 journal'
const TERMINATOR = ';'
const NEWLINE = 0x0a
const { maxMessageBytes, maxValueItems } = HIGHEST_LIMITS
const LIMITS = { maxMessageBytes, maxValueItems }

interface Entry {
  readonly key: PrimaryKey
  /** The value, a token for each index, and then, if the value needs them, the cells of its parts. */
  readonly before: readonly Cell[]
  /** Of the value that replaced it. Empty for NULL. */
  readonly digest: Uint8Array
  /** That value itself for a JSON column, which may respell it. */
  readonly json?: string | undefined
}

/** Some rows of one column. */
export interface JournalBatch {
  readonly schema: string | undefined
  readonly table: string
  readonly column: string
  readonly indexColumns: readonly string[]
  readonly partColumns?: readonly string[] | undefined
  /** The run's other columns in the table. Without a primary key, they bear on which key it went by. */
  readonly otherColumns: readonly string[]
  /** Whether a new value is plaintext, or a document, and so may be found in other columns too. */
  readonly wrotePlaintext?: boolean | undefined
  readonly entries: readonly Entry[]
}

interface ColumnChanges {
  readonly target: ColumnTarget
  readonly changes: readonly (Rewrite & { readonly key: PrimaryKey })[]
}

function digestOf(value: Cell): Uint8Array {
  if (value === null) return NO_BYTES
  if (isList(value)) return digestOf(value.map((one) => toHex(digestOf(one))).join())
  if (isNative(value)) return digestOf([value.type, value.text])
  return copyOf(platform.sha256(isBytes(value) ? value : utf8(String(value))))
}

async function checkFirstLine(file: FileHandle, path: string): Promise<void> {
  const { buffer, bytesRead } = await file.read(new Uint8Array(64), 0, 64, 0)
  const start = new TextDecoder().decode(buffer.subarray(0, bytesRead))
  if (FIRST_LINES.includes(start.split('\n')[0]?.trim() ?? '')) return
  throw invalidArgument(
    `${path} is not a journal, or is no longer in ASCII. Its first line must be "${FIRST_LINE}".`,
  )
}

export class JournalWriter {
  readonly #file: FileHandle
  readonly #door: Door

  private constructor(file: FileHandle, door: Door) {
    this.#file = file
    this.#door = door
  }

  /** Adds to the journal of an earlier run, and never to any other file. */
  static async open(path: string, door: Door): Promise<JournalWriter> {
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
    return new JournalWriter(file, door)
  }

  /** Resolves once the old values are on disk. */
  async save(columns: readonly ColumnChanges[]): Promise<void> {
    const door = this.#door
    const due = columns.filter(({ changes }) => changes.length > 0)
    const namesOf = ({ target }: ColumnChanges): string[] =>
      [target, ...target.indexes].map(({ column }) => column.name)
    for (const { target, changes } of due) {
      const { schema, table, column } = target.place
      const batch: JournalBatch = {
        schema,
        table,
        column,
        indexColumns: target.indexes.map((index) => index.column.name),
        ...(target.parts.length > 0 && {
          partColumns: target.parts.map((part) => part.column.name),
        }),
        otherColumns: columns.filter((other) => other.target !== target).flatMap(namesOf),
        wrotePlaintext: changes
          .flatMap(({ after }) => after[0])
          .some((cell) => isNative(cell) || formOf((cell ?? '') as Stored) === undefined),
        entries: changes.map(({ key, before, parts, after }) => ({
          key,
          before: [...before, ...parts],
          digest: digestOf(after[0]),
          ...(target.column.holds === 'json' && { json: after[0] as string }),
        })),
      }
      const options = { context: CONTEXT, limits: LIMITS, suite: door.randomisedSuite() }
      const sealed = await door.run(door.encrypt(batch, options))
      // The first newline ends whatever a crash left unfinished, so nothing is ever cut off the file.
      await writeAll(this.#file.fd, utf8(`\n${sealed}${TERMINATOR}\n`))
    }
    if (due.length > 0) await this.#file.datasync()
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

export function isWhatWasWritten(value: Cell, { digest, json }: Entry): boolean {
  if (value === undefined) return false
  if (equalBytes(digestOf(value), digest)) return true
  return json !== undefined && parseJson(String(value)) !== undefined && isSameJson(json, value)
}

function isCell(cell: unknown): boolean {
  if (isList(cell)) return cell.every(isCell)
  if (isNative(cell)) return typeof cell.text === 'string' && isBytes(cell.exact)
  return cell == null || isBytes(cell) || ['string', 'number', 'bigint'].includes(typeof cell)
}

function isEntry(entry: unknown, written: number, parts: number): entry is Entry {
  if (!isRecord(entry)) return false
  const { key, before, digest } = entry
  const hasCells =
    Array.isArray(before) && [written, written + parts].includes(before.length) && before[0] != null
  return isKey(key) && hasCells && before.every(isCell) && isBytes(digest)
}

function isBatch(batch: unknown): batch is JournalBatch {
  if (!isRecord(batch)) return false
  const { table, column, indexColumns, partColumns = [], otherColumns, entries } = batch
  return (
    Array.isArray(indexColumns) &&
    Array.isArray(partColumns) &&
    Array.isArray(otherColumns) &&
    [table, column, ...indexColumns, ...partColumns, ...otherColumns].every(
      (name) => typeof name === 'string',
    ) &&
    Array.isArray(entries) &&
    entries.every((entry) => isEntry(entry, 1 + indexColumns.length, partColumns.length))
  )
}

/** Version 1 had room for one index. */
function fromFirstVersion(batch: unknown): unknown {
  if (!isRecord(batch) || !Array.isArray(batch.entries) || !batch.entries.every(isRecord))
    return undefined
  const indexColumns = batch.indexColumn === undefined ? [] : [batch.indexColumn]
  const entries = batch.entries.map((entry) => ({
    ...entry,
    before: [entry.before, ...indexColumns.map(() => entry.indexBefore)],
  }))
  return { ...batch, indexColumns, otherColumns: [], entries }
}

type JournalRecord = JournalBatch | EversealError | 'unfinished'

/** The latest first, so that a row converted twice goes back step by step. */
export async function* readJournal(path: string, door: Door): AsyncGenerator<JournalRecord> {
  const file = await open(path)
  try {
    await checkFirstLine(file, path)
    for (const [start, end] of (await findLines(path)).reverse()) {
      const { buffer } = await file.read(new Uint8Array(end - start), 0, end - start, start)
      const line = new TextDecoder().decode(buffer).trim()
      if (line === '' || FIRST_LINES.includes(line)) continue
      yield line.endsWith(TERMINATOR) ? await openRecord(line.slice(0, -1), door) : 'unfinished'
    }
  } finally {
    await file.close()
  }
}

async function openRecord(sealed: string, door: Door): Promise<JournalRecord> {
  async function openAs(context: string): Promise<unknown> {
    const call = { context: [context], limits: { ...door.limits, ...LIMITS } }
    const { kind, contents } = await door.run(door.open(sealed, call))
    if (contents.type === 'value') contents.plaintext.fill(0)
    // What a legacy reader parses was not written by a migration.
    return kind === 'envelope' ? contents.value : undefined
  }
  try {
    const batch = await openAs(CONTEXT).catch(() => openAs(FIRST_CONTEXT).then(fromFirstVersion))
    return isBatch(batch)
      ? batch
      : new EversealError('MALFORMED', 'A line of the journal is not a batch of rows.')
  } catch (error) {
    if (error instanceof EversealError) return error
    throw error
  }
}
