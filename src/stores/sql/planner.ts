// What must be altered in a table before its columns take what `migrate` will write.

import { NAMES_MAGIC, type Output, type Stored } from '../../envelope/index.js'
import type { ColumnNeed, PlanStep } from '../store.js'
import {
  type Check,
  type Formula,
  type Index,
  isSearchable,
  type Sample,
  type Schema,
  type SchemaColumn,
} from './schema.js'

/** After their common header, envelopes need this many characters to differ for certain. */
const DISTINCT_LENGTH = 16

const CONTENTS = { envelope: 'an envelope', document: 'an encrypted document', token: 'a token' }

/** The default of a whole value is plaintext. */
const keepsDefault = ({ content }: ColumnNeed): boolean => content !== 'envelope'

const readAsText = (name: string): string =>
  `Code that is running would then read text there, and could write it back damaged. To change nothing under it, declare a second column instead, as in ${name}_sealed: { from: '${name}' }, with the same type.`

type Retype = Pick<PlanStep, 'message' | 'optional'> & { kind: 'type' | 'widen' }

interface Retyped {
  readonly need: ColumnNeed
  readonly step: PlanStep
}

function commonLength([first = '', ...others]: readonly Stored[]): number {
  let length = 0
  while (length < first.length && others.every((other) => other[length] === first[length])) length++
  return length
}

class Planner {
  readonly steps: PlanStep[] = []
  readonly #schema: Schema
  readonly #needs: readonly ColumnNeed[]
  readonly #dropped: Check[] = []
  /** Lists of columns that something ties together, so that their types must change at once. */
  readonly #ties: (readonly string[])[] = []
  readonly #retyped: Retyped[] = []

  constructor(schema: Schema, needs: readonly ColumnNeed[]) {
    this.#schema = schema
    this.#needs = needs
  }

  async run(): Promise<void> {
    for (const check of await this.#schema.checks()) await this.#check(check)
    for (const need of this.#needs) {
      const column = this.#columnOf(need)
      if (column) await this.#existing(need, column)
      else this.#missing(need)
      if (need.writesNull && column?.isRequired) {
        const message = 'Some values are an encrypted null, which becomes NULL. NOT NULL must go.'
        this.#add('constraint', need, message)
      }
    }
    const tied = this.#retyped.filter(({ need }) =>
      this.#ties.some(
        (tie) =>
          tie.includes(need.column) &&
          this.#retyped.some((other) => other.need !== need && tie.includes(other.need.column)),
      ),
    )
    for (const one of this.#retyped) await this.#retype(tied.includes(one) ? tied : [one], one.step)
  }

  #columnOf(need: ColumnNeed): SchemaColumn | undefined {
    return this.#schema.columns.find(({ name }) => name === need.column)
  }

  #add(kind: PlanStep['kind'], { column }: ColumnNeed, message: string, statement?: string): void {
    if (statement) this.steps.push({ kind, column, message, statements: [`${statement};`] })
    else
      this.steps.push({
        kind,
        column,
        message: `${message} ${this.#schema.byHand}`,
        statements: [],
      })
  }

  #needsIn({ columns }: Formula): ColumnNeed[] {
    return this.#needs.filter(({ column, samples }) => columns.includes(column) && samples.length)
  }

  async #refuses(formula: Formula, as: 'condition' | 'value'): Promise<boolean> {
    const needs = this.#needsIn(formula)
    // The rest of a document may have to agree with its own row, and so not with the others.
    const isOfOneRow = needs.some(({ content }) => content === 'document')
    const rounds = Math.max(0, ...needs.map(({ samples }) => samples.length))
    for (let round = 0; round < rounds; round++) {
      const samples = needs.map(
        (need): Sample => ({
          column: need.column,
          value: need.samples[round % need.samples.length] as Stored,
          isJson: need.content === 'document' && this.#columnOf(need)?.holds === 'json',
        }),
      )
      const verdict = await this.#schema.evaluate(formula, samples, as)
      if (verdict === undefined) return true
      if (verdict.refused > 0 && (!isOfOneRow || verdict.refused === verdict.rows)) return true
    }
    return false
  }

  async #check(check: Check): Promise<void> {
    if (!(await this.#refuses(check, 'condition'))) return void this.#ties.push(check.columns)
    this.#dropped.push(check)
    for (const need of this.#needsIn(check)) {
      const message = `The check "${check.name}" would refuse ${CONTENTS[need.content]}. Drop it, and have the application check the value.`
      this.#add('constraint', need, message, check.drop)
    }
  }

  #missing(need: ColumnNeed): void {
    const { column, output, width, content } = need
    const isToken = content === 'token'
    const message = `Add the column "${column}", for the ${isToken ? 'tokens of the blind index' : 'envelopes'}.`
    const room = isToken ? width : Number.POSITIVE_INFINITY
    // A pattern goes by the collation, and must go on finding the same rows.
    const old = this.#schema.columns.find(({ name }) => name === need.replaces)
    const like = output === 'text' && old?.holds === 'text' ? old.name : undefined
    this.#add('add column', need, message, this.#schema.addColumn(column, output, room, like))
    if (isToken) this.#addIndex(need)
  }

  #addIndex(need: ColumnNeed): void {
    const message = `Index "${need.column}", so that a search need not read every row.`
    this.#add('add index', need, message, this.#schema.addIndex([need.column]))
  }

  async #existing(need: ColumnNeed, column: SchemaColumn): Promise<void> {
    const schema = this.#schema
    const { name } = column
    const change = await this.#changeOf(need, column)
    const obstacles = await this.#obstacles(need)
    const indexes = schema.indexes.filter(({ parts }) => parts.some((part) => part.column === name))
    for (const index of indexes) this.#index(need, index)
    if (change || !need.isSettled) this.#foreignKeys(need)
    if (column.defaultFrom === 'column' && !keepsDefault(need)) {
      const duty = column.isRequired ? ' The application must then always give a value.' : ''
      const message = `Drop the default of "${name}", which would put plaintext into new rows.${duty}`
      this.#add('default', need, message, schema.dropDefault(name))
    }
    if (change === undefined) return

    const { kind, message: what } = change
    // Text and bytes stay what they are to a driver.
    const changesReads =
      kind === 'type' && need.content === 'envelope' && ['json', 'other'].includes(column.holds)
    const message = changesReads ? `${what} ${readAsText(name)}` : what
    const blockers = [
      ...new Set([...(await schema.blockers(name, keepsDefault(need))), ...obstacles]),
    ]
    const step: PlanStep = { ...change, column: name, message, statements: [] }
    this.steps.push(step)
    if (blockers.length > 0) {
      step.message += ` That is blocked by ${blockers.join(', and by ')}. ${schema.byHand}`
      return
    }
    if (changesReads) step.changesReads = true
    this.#retyped.push({ need, step })
    if (need.content === 'token' && !isSearchable(schema, name)) this.#addIndex(need)
  }

  async #changeOf(need: ColumnNeed, column: SchemaColumn): Promise<Retype | undefined> {
    const { name, type, holds, width, isPadded, domain } = column
    const { content } = need
    const isUnfit =
      holds === 'other' ||
      (holds === 'json' && content !== 'document') ||
      (holds === 'mixed' && content === 'token' && need.output === 'text') ||
      (isPadded && !(content === 'token' && width === need.width))
    const change = `Change "${name}" from ${type} to ${holds === 'bytes' ? 'bytes of any length' : 'text'}`
    const loss = domain ? " The domain's checks will no longer apply." : ''
    const retype = (why: string): Retype => ({ kind: 'type', message: `${change}, ${why}.${loss}` })
    if (isUnfit) return retype(`so that it can hold ${CONTENTS[content]}`)
    if (domain && (await this.#refuses(domain, 'value')))
      return retype(`as that domain would refuse ${CONTENTS[content]}`)
    if (column.defaultFrom === 'type' && content === 'envelope')
      return retype("as that domain's default is plaintext")
    const optional = need.width <= width
    if (optional && (need.widthWanted <= width || column.hasRoom)) return undefined
    const unit = holds === 'bytes' ? 'bytes' : 'characters'
    const lack = optional
      ? 'which is enough for its rows, but not for a longer value once that is encrypted'
      : `and needs ${need.width}`
    const message = `Widen "${name}", in your ORM's schema too: it holds ${width} ${unit}, ${lack}.${loss}`
    return { kind: 'widen', message, ...(optional && { optional }) }
  }

  /** Adds a step for each thing that cannot be computed from the new values, and names them. */
  async #obstacles(need: ColumnNeed): Promise<string[]> {
    const { columns, indexes } = this.#schema
    const failing = new Set<string>()
    const attempt = async (
      phrase: string,
      formula: Formula | undefined,
      as: 'condition' | 'value',
    ): Promise<void> => {
      if (!formula?.columns.includes(need.column)) return
      this.#ties.push(formula.columns)
      if (await this.#refuses(formula, as)) failing.add(phrase)
    }
    for (const { name, generatedBy, fits } of columns) {
      await attempt(`generated column "${name}"`, generatedBy, 'value')
      await attempt(`generated column "${name}"`, fits, 'condition')
    }
    for (const { name, formulas } of indexes)
      for (const formula of formulas) await attempt(`index "${name}"`, formula, 'value')
    for (const phrase of failing)
      this.#add(
        'constraint',
        need,
        `The ${phrase} cannot be computed from ${CONTENTS[need.content]}, and must go.`,
      )
    return [...failing].map((phrase) => `the ${phrase}`)
  }

  #index(need: ColumnNeed, { name, isUnique, parts, longest }: Index): void {
    this.#ties.push(parts.map(({ column }) => column))
    const prefix = parts.find(({ column }) => column === need.column)?.prefix
    if (need.content !== 'envelope') return
    if (isUnique && prefix && prefix < commonLength(need.samples) + DISTINCT_LENGTH) {
      const message = `The unique index "${name}" looks at only the first ${prefix} characters, in which envelopes are alike. It must go, or cover more.`
      this.#add('constraint', need, message)
    } else if (longest && need.width > longest) {
      const message = `The index "${name}" takes values of up to ${longest} bytes, and ${need.width} are needed. It must go.`
      this.#add('constraint', need, message)
    }
  }

  #foreignKeys(need: ColumnNeed): void {
    for (const { name, table, from, to, drop } of this.#schema.foreignKeys) {
      if (![...from, ...to].includes(need.column)) continue
      const rest = from.includes(need.column)
        ? ''
        : ` "${table}" keeps its copies of the values, so declare that column too.`
      const message = `Drop the foreign key "${name}" of "${table}", as its two ends will no longer match.${rest}`
      this.#add('constraint', need, message, drop)
    }
  }

  async #retype(together: readonly Retyped[], step: PlanStep): Promise<void> {
    const retypings = together.map(({ need }) => ({
      column: need.column,
      isSearched: need.content === 'token',
      keepsDefault: keepsDefault(need),
      roomFor: (bytes: number) => Math.max(need.width, need.roomFor(bytes)),
    }))
    step.statements = (await this.#schema.retype(retypings, this.#dropped)).map((sql) => `${sql};`)
  }
}

export async function stepsFor(schema: Schema, needs: readonly ColumnNeed[]): Promise<PlanStep[]> {
  const planner = new Planner(schema, needs)
  await planner.run()
  return planner.steps
}

export function addUnique(
  schema: Schema,
  columns: readonly string[],
  like: string,
): string | undefined {
  const { parts, inputs, where, hasOwnRules } = schema.indexes.find(
    ({ name }) => name === like,
  ) as Index
  // The bare column would let in rows that its prefix, or an expression such as coalesce(), keeps out.
  const altered = [...inputs, ...parts.flatMap(({ column, prefix }) => (prefix ? column : []))]
  if (hasOwnRules || altered.some((name) => columns.includes(name))) return undefined
  return `${schema.addIndex(columns, { where })};`
}

type Change = Omit<PlanStep, 'kind' | 'column'>

/** MySQL takes 64 characters, and wants each name once in a database. */
const LONGEST_CHECK_NAME = 56

export function enforce(schema: Schema, table: string, column: string, output: Output): Change {
  const name = `${`${table}_${column}`.slice(-LONGEST_CHECK_NAME)}_sealed`
  const condition = schema.isEnvelope(column, output)
  const statements = schema.addCheck(name, condition).map((sql) => `${sql};`)
  const message = `Have the database refuse anything but an envelope in "${column}", which raw SQL or another client could write.`
  const byHand = `Add CHECK (${condition}). ${schema.byHand}`
  return { message: statements.length > 0 ? message : `${message} ${byHand}`, statements }
}

/** It goes by what a check says, since a schema tool may have given it another name. */
export async function enforcement(schema: Schema, column: string): Promise<Change | undefined> {
  const check = (await schema.checks()).find(
    ({ sql, columns }) => columns.includes(column) && NAMES_MAGIC.test(sql),
  )
  if (check === undefined) return undefined
  const message = `The check "${check.name}" admits only envelopes to "${column}". Drop it first.`
  if (check.drop) return { message, statements: [`${check.drop};`] }
  return { message: `${message} ${schema.byHand}`, statements: [] }
}
