// Reads the argument of `defineColumns` into what both the fields and the commands work from.
import { isRecord, readChoice, readName, readOptions } from '../arguments.js'
import type { Output } from '../envelope/index.js'
import { invalidArgument, located } from '../errors.js'
import type { Door, Keyring } from '../keyring/door.js'
import { type BlindIndex, blindIndexOf, INDEX_OPTIONS } from './blind-index.js'
import type { PartColumns } from './parts.js'
import { type Place, readPaths } from './paths.js'
import { FIELD_OPTIONS, Sealer } from './sealer.js'
import { LEAF, type TypeName, UNDECLARED, VALUE_TYPES } from './value-types.js'

export interface DeclaredColumn {
  readonly name: string
  readonly sealer: Sealer
  readonly typeName: TypeName | undefined
  /** Set for a document. */
  readonly paths: Place | undefined
  /** Empty for a column whose legacy values stand alone. */
  readonly parts: PartColumns
  /** By the names of their columns. */
  readonly indexes: ReadonlyMap<string, BlindIndex<Output, unknown>>
}

export interface Declaration {
  readonly keyring: Keyring
  /** By their names as declared, which may begin with a schema. */
  readonly tables: ReadonlyMap<string, readonly DeclaredColumn[]>
}

/** Registered, so that the command can use a declaration from either module system's build. */
export const DECLARATION = Symbol.for('everseal.columns.1')

export function isDeclared(columns: unknown): boolean {
  return isRecord(columns) && DECLARATION in columns
}

export function declarationOf(columns: unknown): Declaration {
  if (isDeclared(columns)) return (columns as { [DECLARATION](): Declaration })[DECLARATION]()
  throw invalidArgument('columns must come from defineColumns(), in this version of everseal.')
}

function entriesOf(given: unknown, argument: string, what: string): [string, unknown][] {
  const entries = isRecord(given) ? Object.entries(given) : []
  if (entries.length > 0)
    return entries.map(([name, value]) => [readName(name, `The name of ${what}`), value])
  throw invalidArgument(`${argument} must be a plain object that names at least ${what}.`)
}

export function readTables(door: Door, given: unknown): Declaration['tables'] {
  const tables = entriesOf(given, 'The declaration', 'a table').map(([table, settings]) => {
    const columns = entriesOf(settings, `The table "${table}"`, 'a column').map(
      ([name, options]) => {
        try {
          return readColumn(door, table, name, options)
        } catch (error) {
          throw located(`The column "${table}.${name}" is declared wrongly.`, error)
        }
      },
    )
    checkRoles(table, columns)
    return [table, columns] as const
  })
  return new Map(tables)
}

/** A column that is written has one job, and is nobody's part. */
function checkRoles(table: string, columns: readonly DeclaredColumn[]): void {
  const written = columns.flatMap(({ name, indexes }) => [name, ...indexes.keys()])
  const repeated = written.find((name, i) => written.indexOf(name) !== i)
  if (repeated !== undefined) {
    throw invalidArgument(
      `The column "${table}.${repeated}" is declared twice. An index needs a column of its own.`,
    )
  }
  for (const { name, parts } of columns) {
    const overwritten = [...parts.values()].find((column) => written.includes(column))
    if (overwritten === undefined) continue
    throw invalidArgument(
      `The column "${table}.${overwritten}" is a part of "${name}", so it can be neither encrypted nor an index. Migrate "${name}" first, and then take its parts away.`,
    )
  }
}

function readParts(given: unknown): PartColumns {
  const parts = given === undefined ? [] : entriesOf(given, 'parts', 'a part')
  if (parts.some(([name]) => name === 'value'))
    throw invalidArgument(
      'No part can be named "value", as that name stands for the encrypted column itself.',
    )
  return new Map(parts.map(([name, column]) => [name, readName(column, `parts.${name}`)]))
}

const COLUMN_OPTIONS = ['label', 'type', ...FIELD_OPTIONS, 'indexes', 'legacy', 'parts', 'paths']
const NOT_FOR_DOCUMENTS = ['type', 'output', 'deterministic', 'indexes', 'parts']

function readColumn(door: Door, table: string, name: string, options: unknown): DeclaredColumn {
  const given = readOptions(options, COLUMN_OPTIONS, 'It')
  const label = readName(given.label ?? `${table}.${name}`, 'label')
  const paths = given.paths === undefined ? undefined : readPaths(given.paths, 'paths')
  const unfit = paths && NOT_FOR_DOCUMENTS.find((option) => given[option] !== undefined)
  if (unfit) throw invalidArgument(`A column with paths takes no ${unfit}.`)

  const typeNames = Object.keys(VALUE_TYPES) as TypeName[]
  const typeName = given.type === undefined ? undefined : readChoice(given.type, 'type', typeNames)
  if (typeName === 'json' && (given.deterministic || given.indexes))
    throw invalidArgument(
      'Equal JSON values can be written in different ways, so they can be neither deterministic nor indexed. Keep what you search by in a column of its own.',
    )
  const type = typeName ? VALUE_TYPES[typeName] : paths ? LEAF : UNDECLARED
  const sealer = new Sealer(door.withReaders(given.legacy, 'legacy'), label, given, type)

  const indexes = (
    given.indexes === undefined ? [] : entriesOf(given.indexes, 'indexes', 'a column')
  ).map(([column, settings]) => {
    const index = readOptions(settings, ['label', ...INDEX_OPTIONS], `indexes.${column}`)
    if (typeName === 'bytes' && index.normalize !== undefined)
      throw invalidArgument(`indexes.${column} takes no normalize, as that is for text.`)
    const scope = readName(index.label ?? `${table}.${column}`, `indexes.${column}.label`)
    return [column, blindIndexOf(door, scope, index, (value) => sealer.spell(value))] as const
  })
  return { name, sealer, typeName, paths, parts: readParts(given.parts), indexes: new Map(indexes) }
}
