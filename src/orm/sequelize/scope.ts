// The run that a statement is being built for, and the plain conditions around a place in its filter.
import { isRecord } from '../../arguments.js'
import { runAsync } from '../../task.js'
import { waitForKeysets, wrapMethods } from '../freshness.js'
import { answersIn, narrowest, type Page, question, type Scope } from '../plain.js'
import type { Row } from '../reads.js'
import { Ambient, onlyAsync, Run } from '../run.js'
import { logicOf } from './conditions.js'
import {
  type Attribute,
  entriesOf,
  isMysql,
  type Model,
  Op,
  type Options,
  operatorsOf,
  type Where,
} from './internals.js'
import { columnOf, hasColumn } from './schema.js'

/** The methods of the query interface through which a model has its statements made. */
const QUERIES = [
  ...['select', 'rawSelect', 'insert', 'upsert', 'bulkInsert'],
  ...['update', 'bulkUpdate', 'increment', 'decrement', 'delete', 'bulkDelete'],
]

const runs = new Ambient<Run>()

/** The generator can be called directly too, and the statement then has nothing to wait with. */
export const currentRun = (): Run => runs.current ?? new Run()

/** Each of them has its statement made before it first waits. */
export function replayQueries(queryInterface: object): void {
  function* query(call: () => unknown): ReturnType<Run['replay']> {
    const run = new Run()
    yield* waitForKeysets()
    return yield* run.replay(() => runs.during(run, call))
  }
  wrapMethods(queryInterface, QUERIES, (call) => runAsync(query(call)))
}

/** On the options of a select of ours, which is neither checked nor decrypted. */
export const AS_STORED = Symbol('as stored')

/** For `where(col(name), …)`. */
const entryOf = (where: Where): [name: string, test: unknown] => [
  String((where.attribute as { col: unknown }).col),
  logicOf(where),
]

/** The parts of a filter that must all hold, and are about plain columns of `model` alone. */
export function plainPartsOf(model: Model, filter: unknown): object[] {
  const { sequelize } = model
  const isPlainKey = (key: string): boolean =>
    (hasColumn(model, key) || Object.hasOwn(model.rawAttributes, key)) && !columnOf(model, key)
  function isPlain(node: unknown): boolean {
    if (Array.isArray(node)) return node.every(isPlain)
    if (!isRecord(node))
      return node !== undefined && !(node instanceof sequelize.Sequelize.Utils.SequelizeMethod)
    return entriesOf(node, sequelize).every(
      ([key, value]) =>
        (typeof key === 'string' ? isPlainKey(key) : key !== Op.col) && isPlain(value),
    )
  }
  if (Array.isArray(filter)) return filter.flatMap((part) => plainPartsOf(model, part))
  const { Col, Where } = sequelize.Sequelize.Utils
  // It stays as it is, since Sequelize would read its operator and its value otherwise in an object.
  if (filter instanceof Where && filter.attribute instanceof Col) {
    const [name, test] = entryOf(filter)
    return hasColumn(model, name) && isPlain({ [name]: test }) ? [filter] : []
  }
  return (isRecord(filter) ? entriesOf(filter, sequelize) : []).flatMap(([key, value]) =>
    key === Op.and ? plainPartsOf(model, value) : [{ [key]: value }].filter(isPlain),
  )
}

/** Those that keep a select of ours with the query. */
const ownOptions = ({ transaction, logging, searchPath, useMaster }: Options): Options => ({
  ...{ [AS_STORED]: true, transaction, searchPath, useMaster, raw: true },
  ...(logging !== undefined && { logging }),
})

async function readPage(
  model: Model,
  table: unknown,
  given: Options,
  parts: readonly object[],
  { columns, key, after, limit, offset, isForWrite }: Page<Attribute>,
): Promise<unknown[][]> {
  const { sequelize } = model
  const past = key && after !== undefined ? [{ [key.name]: { [Op.gt]: after } }] : []
  const options = {
    ...{ ...ownOptions(given), limit, offset },
    attributes: columns.map(({ name }, i) => [name, `c${i}`]),
    where: { [Op.and]: [...parts, ...past] },
    order: key && [[key.holder.fieldName, 'ASC']],
    useMaster: given.useMaster || isForWrite,
    // It is the lock that the write will take, and keeps the row as it was read.
    lock: isForWrite && (isMysql(sequelize) || 'NO KEY UPDATE'),
    tableNames: [],
  }
  const rows: Row[] = await sequelize.queryInterface.select(model, table, options)
  return rows.map(Object.values)
}

/** For a statement with these `options`, where `parts` must all hold. */
export function scopeOf(
  model: Model,
  options: Options,
  parts: readonly object[],
  isWrite: boolean,
  table: unknown = model.getTableName(),
): Scope<Attribute> {
  const { sequelize } = model
  function valuesIn(test: unknown): unknown[][] {
    if (!isRecord(test)) return [[test].flat()]
    return operatorsOf(test, sequelize).flatMap(([operator, value]) =>
      (operator === Op.eq || operator === Op.in) && !isRecord(value) ? [[value].flat()] : [],
    )
  }
  return {
    run: currentRun(),
    isWrite,
    pinned: ({ name, holder }) =>
      narrowest(
        parts
          .flatMap((part) => (isRecord(part) ? Object.entries(part) : [entryOf(part as Where)]))
          .filter(([key]) => key === name || (key === holder.fieldName && !hasColumn(model, key)))
          .flatMap(([, test]) => valuesIn(test)),
      ),
    read: (page) => onlyAsync(() => readPage(model, table, options, parts, page)),
    ask: ({ name }, pieces) =>
      onlyAsync(async () => {
        const generator = sequelize.queryInterface.queryGenerator
        const text = question(pieces, generator.quoteTable(table), generator.quoteIdentifier(name))
        return answersIn(await sequelize.query(text, { ...ownOptions(options), type: 'SELECT' }))
      }),
  }
}
