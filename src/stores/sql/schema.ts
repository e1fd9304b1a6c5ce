// A table's constraints and dependants, whatever the engine, and what follows from them for a write.
import {
  LEAST_LENGTH,
  MAGIC,
  MAGIC_BASE64,
  MAGIC_HEX,
  type Output,
  type Stored,
} from '../../envelope/index.js'
import type { ColumnRules, SideEffect } from '../store.js'
import { type Token, tokensOf } from './scanner.js'
import { type AddParameter, type Placeholder, type Query, statementOf } from './statements.js'

/** An expression over a row. Its SQL means something only to the schema that it came from. */
export interface Formula {
  readonly sql: string
  readonly columns: readonly string[]
}

export interface SchemaColumn {
  readonly name: string
  /** As people know it. */
  readonly type: string
  /** `any` takes text and bytes alike. So does `mixed`, but it makes a number of what looks like one. */
  readonly holds: 'text' | 'bytes' | 'json' | 'any' | 'mixed' | 'other'
  /** In characters or bytes. */
  readonly width: number
  /** Whether its type is one that `retype` gives, so that it has been widened or is as wide as can be. */
  readonly hasRoom?: boolean | undefined
  readonly isPadded: boolean
  readonly isRequired: boolean
  /** Where a value other than NULL comes from when an insert gives none. */
  readonly defaultFrom: 'column' | 'type' | undefined
  readonly ignoresCase: boolean
  /** Whether it has ON UPDATE CURRENT_TIMESTAMP. */
  readonly isStamped: boolean
  readonly generatedBy: Formula | undefined
  /** False where what is generated is too long for the column. */
  readonly fits?: Formula | undefined
  /** Fails for a value that the column's domain refuses. */
  readonly domain?: Formula | undefined
}

export interface Index {
  readonly name: string
  readonly isUnique: boolean
  /** Its plain columns. `prefix` is how much of a value it looks at, if not all. */
  readonly parts: readonly { readonly column: string; readonly prefix?: number | undefined }[]
  /** Its expressions, and its WHERE. */
  readonly formulas: readonly Formula[]
  /** The columns that its expressions are made from. */
  readonly inputs: readonly string[]
  /** Left by a build that failed, it serves no search and vouches for no row. */
  readonly isUnfinished?: boolean
  /** Whether it takes rows for equal otherwise than a plain UNIQUE does. */
  readonly hasOwnRules?: boolean
  /** Its WHERE, as SQL. */
  readonly where?: string | undefined
  /** The longest value that it takes, if there is a limit. */
  readonly longest?: number | undefined
}

export interface Check extends Formula {
  readonly name: string
  /** Undefined if no statement can. */
  readonly drop: string | undefined
}

export interface ForeignKey {
  readonly name: string
  /** The one that has the constraint. */
  readonly table: string
  /** Its columns in this table, and those that it refers to in this table. Either may be empty. */
  readonly from: readonly string[]
  readonly to: readonly string[]
  /** As SQL spells it. */
  readonly onUpdate: string
  readonly drop: string | undefined
}

export interface Trigger {
  readonly kind: 'trigger' | 'rule'
  readonly name: string
  /** Empty if an update of any column fires it. */
  readonly columns: readonly string[]
}

/** Stands in for every value of a column that is not NULL. */
export interface Sample {
  readonly column: string
  readonly value: Stored
  readonly isJson: boolean
}

export interface Verdict {
  readonly rows: number
  /** Those of them for which the formula is false. */
  readonly refused: number
}

/** A column that is to become text, or bytes if it holds those, of ample width. */
export interface Retyping {
  readonly column: string
  readonly keepsDefault: boolean
  /** Whether it is to have an index, even if it has none yet. */
  readonly isSearched: boolean
  /** The width to give a column whose values took up to this many bytes. */
  roomFor(bytes: number): number
}

export interface Schema {
  readonly columns: readonly SchemaColumn[]
  readonly indexes: readonly Index[]
  readonly foreignKeys: readonly ForeignKey[]
  /** Those that an update fires. */
  readonly triggers: readonly Trigger[]
  checks(): Promise<Check[]>
  /** Undefined if the database cannot compute it. Not for use inside a snapshot. */
  evaluate(
    formula: Formula,
    samples: readonly Sample[],
    as: 'condition' | 'value',
  ): Promise<Verdict | undefined>
  /** What keeps a column's type from being changed, as phrases. */
  blockers(column: string, keepsDefault: boolean): Promise<string[]>
  /** For columns that nothing blocks, once the `dropped` checks are gone. */
  retype(retypings: readonly Retyping[], dropped: readonly Check[]): Promise<string[]>
  dropDefault(column: string): string | undefined
  /** It compares text as the column `like` does. */
  addColumn(column: string, output: Output, width: number, like?: string): string
  /** Without holding up writes, where the database can. */
  addIndex(columns: readonly string[], unique?: Pick<Index, 'where'>): string
  /** The condition that a column holds an envelope. */
  isEnvelope(column: string, output: Output): string
  /** None if no statement can. */
  addCheck(name: string, condition: string): string[]
  /** A sentence on how to make a change that has no statement. */
  readonly byHand: string
}

/** Leaves out the names of functions, types and collations. */
function columnNamesIn(tokens: readonly Token[]): string[] {
  return tokens.flatMap(({ name, inner }, i) => {
    if (inner) return columnNamesIn(inner)
    const isOther = tokens[i + 1]?.inner || /^(::|AS|COLLATE)$/.test(tokens[i - 1]?.word ?? '')
    return name === undefined || isOther ? [] : [name]
  })
}

export function formulaOf(
  sql: string,
  syntax: Parameters<typeof tokensOf>[1],
  columns: readonly string[],
): Formula {
  const fold = (name: string): string => (syntax === 'postgres' ? name : name.toLowerCase())
  const named = new Set(columnNamesIn(tokensOf(sql, syntax)).map(fold))
  return { sql, columns: columns.filter((column) => named.has(fold(column))) }
}

interface Evaluation {
  /** Quoted, with its schema. */
  readonly source: string
  readonly table: string
  readonly parameter: Placeholder
  quote(name: string): string
  bind(sample: Sample, add: AddParameter): string
  /** Whether an error comes from the formula and its values, and not from the connection. */
  isOfFormula(error: unknown): boolean
  /** Whether the last statement got by with what a write would fail on. */
  hasWarned?(): Promise<boolean>
}

/** Asks the database what a formula makes of a table's rows, with samples in place of some values. */
export function evaluator(
  query: Query,
  { source, table, parameter, quote, bind, isOfFormula, hasWarned }: Evaluation,
): Schema['evaluate'] {
  return async ({ sql, columns }, samples, as) => {
    // A formula of one column needs no rows, and so is judged rightly for an empty table too.
    const needsRows = columns.length > 1
    const statement = statementOf(parameter, (add) => {
      const values = columns.map((column) => {
        const sample = samples.find((one) => one.column === column)
        if (sample === undefined) return quote(column)
        const bound = bind(sample, add)
        const value = needsRows ? `CASE WHEN ${quote(column)} IS NOT NULL THEN ${bound} END` : bound
        return `${value} AS ${quote(column)}`
      })
      const rows = `SELECT ${values.join(', ')}${needsRows ? ` FROM ${source}` : ''}`
      const counted = as === 'condition' ? `CASE WHEN NOT (${sql}) THEN 1 END` : `(${sql})`
      return `SELECT count(*) AS total, count(${counted}) AS counted FROM (${rows}) AS ${quote(table)}`
    })
    try {
      const [[rows, counted] = []] = await query(statement)
      if (await hasWarned?.()) return undefined
      return { rows: Number(rows), refused: as === 'condition' ? Number(counted) : 0 }
    } catch (error) {
      if (isOfFormula(error)) return undefined
      throw error
    }
  }
}

/** `start` gives an expression for a column's first characters, or for its first bytes in lower-case hex. */
export function envelopeTest(
  quote: (name: string) => string,
  start: Record<Output, (first: string) => string>,
): Schema['isEnvelope'] {
  return (name, output) => {
    const [column, magic] = [quote(name), output === 'text' ? MAGIC_BASE64 : MAGIC_HEX]
    const first = start[output](
      `substr(${column}, 1, ${output === 'text' ? magic.length : MAGIC.length})`,
    )
    return `${first} = '${magic}' AND length(${column}) >= ${LEAST_LENGTH[output]}`
  }
}

export function isSearchable({ indexes }: Schema, column: string): boolean {
  return indexes.some(
    ({ parts, isUnfinished }) => !isUnfinished && parts.some((part) => part.column === column),
  )
}

export function rulesOf(schema: Schema, name: string): ColumnRules | undefined {
  const column = schema.columns.find((one) => one.name === name)
  if (column === undefined) return undefined
  const uniqueIndexes = schema.indexes.flatMap(({ isUnique, parts, inputs, where, ...index }) => {
    const isComputed = !parts.some((part) => part.column === name)
    const columns = [...new Set([...parts.map((part) => part.column), ...inputs])]
    return isUnique && !index.isUnfinished && columns.includes(name)
      ? [{ name: index.name, isComputed, columns, condition: where || undefined }]
      : []
  })
  return {
    isGenerated: column.generatedBy !== undefined,
    staysLoose: column.holds === 'any' || column.holds === 'mixed',
    ignoresCase: column.ignoresCase,
    isRequired: column.isRequired,
    isIndexed: isSearchable(schema, name),
    uniqueIndexes,
  }
}

const ACTIONS: Readonly<Record<string, string>> = {
  CASCADE: 'be overwritten with the new values',
  'SET NULL': 'be set to NULL',
  'SET DEFAULT': 'be set to their default',
}

/** With the generated columns that follow from them, however indirectly. */
function changedWith(schema: Schema, written: readonly string[]): Set<string> {
  const changed = new Set(written)
  for (const source of changed) {
    for (const { name, generatedBy } of schema.columns)
      if (generatedBy?.columns.includes(source)) changed.add(name)
  }
  return changed
}

export function sideEffectsOf(
  schema: Schema,
  table: string,
  written: readonly string[],
): SideEffect[] {
  const changed = changedWith(schema, written)
  const among = (columns: readonly string[]): string =>
    columns
      .filter((column) => changed.has(column))
      .map((column) => `"${table}.${column}"`)
      .join(' and ')
  const inputsOf = (formulas: readonly Formula[]): string =>
    among([...new Set(formulas.flatMap(({ columns }) => columns))])
  const effects: SideEffect[] = []
  const add = (kind: SideEffect['kind'], name: string, message: string): void => {
    effects.push({
      kind,
      name,
      destroys: kind === 'foreign key' || kind === 'generated column',
      message,
    })
  }

  for (const { name, table: owner, to, onUpdate } of schema.foreignKeys) {
    if (!among(to) || !ACTIONS[onUpdate]) continue
    const message = `The foreign key "${name}" of "${owner}" has ON UPDATE ${onUpdate}, so its references to ${among(to)} will ${ACTIONS[onUpdate]}.`
    add('foreign key', name, message)
  }
  for (const { name, generatedBy, isStamped } of schema.columns) {
    const inputs = generatedBy && inputsOf([generatedBy])
    const subject = `column "${table}.${name}"`
    if (inputs)
      add(
        'generated column',
        name,
        `The generated ${subject} will be computed from the new values of ${inputs}.`,
      )
    else if (isStamped && !changed.has(name))
      add(
        'timestamp',
        name,
        `The ${subject} has ON UPDATE CURRENT_TIMESTAMP. migrate keeps its values as they are.`,
      )
  }
  for (const { name, formulas } of schema.indexes) {
    const inputs = inputsOf(formulas)
    if (inputs)
      add(
        'expression index',
        name,
        `The index "${name}" is computed from ${inputs}, and can make nothing of what is encrypted.`,
      )
  }
  for (const { kind, name, columns } of schema.triggers) {
    if (columns.length > 0 && !among(columns)) continue
    const message = `The ${kind} "${name}" runs when rows of "${table}" are rewritten. Check that it neither copies their old values nor changes other data.`
    add(kind, name, message)
  }
  return effects
}
