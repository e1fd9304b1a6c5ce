// The run that a builder's statement is made for, and the plain conditions around a place in its SQL.
import type { EntityMetadata, ObjectLiteral, QueryRunner } from 'typeorm'
import { conjunctsAround } from '../conjuncts.js'
import { answersIn, narrowest, type Page, question, type Scope } from '../plain.js'
import { onlyAsync, Run } from '../run.js'
import { type Builder, type Column, sourceOf } from './internals.js'

/** By this name, the check on SQL text knows a comparison that was made here. */
export const TOKENS_PARAMETER = 'everseal_tokens_'

/** Of the builders that are being run. */
export const runs = new WeakMap<Builder, { run: Run; runner: () => QueryRunner }>()

/** Those that a write will take. They keep its rows as they were read. */
const LOCKS: Record<string, string> = {
  postgres: 'FOR NO KEY UPDATE',
  mysql: 'FOR UPDATE',
  mariadb: 'FOR UPDATE',
}

const QUALIFIER = /'[^']*'|(["`]?)(\w+)\1\.(?=["`a-z_])/gi
const VALUE = /:\.\.\.([\w.]+)|:([\w.]+)|'([^']*)'|-?\d+/g
const PIN = new RegExp(`^\\s*(?:=|IN)\\s*\\(?(?:\\s*(?:${VALUE.source})\\s*(?:,|\\)?$))+$`, 'i')

/** `prefix` is what the SQL has before the names of the table's columns, which is nothing in a write. */
export function scopeAt(
  builder: Builder,
  metadata: EntityMetadata,
  prefix: string,
  [sql, position]: readonly [sql: string, position: number],
): Scope<Column> {
  const source = sourceOf(builder)
  const { commonTableExpressions, parameters, queryType } = builder.expressionMap
  const { run = new Run(), runner } = runs.get(builder) ?? {}
  function isOwn(text: string): boolean {
    // A statement of ours has no WITH clause.
    if (commonTableExpressions.length > 0 && /\bSELECT\b/i.test(text)) return false
    const qualifiers = [...text.matchAll(QUALIFIER)].filter(([, , name]) => name)
    const isOfTable = qualifiers.every(([found]) => found === prefix)
    return isOfTable && (!prefix || qualifiers.length > 0) && !text.includes(TOKENS_PARAMETER)
  }
  const conditions = conjunctsAround(sql, position)
    .map((span) => sql.slice(...span))
    .filter(isOwn)
  const nameOf = ({ name }: { name: string }): string => prefix + builder.escape(name)

  function pinned(column: { name: string }): unknown[] | undefined {
    const lists = conditions
      .flatMap((text) => {
        const name = [nameOf(column), prefix + column.name].find((one) => text.startsWith(one))
        return name && /^\W/.test(text.slice(name.length)) ? text.slice(name.length) : []
      })
      .filter((rest) => PIN.test(rest))
      .map((rest) =>
        [...rest.matchAll(VALUE)].flatMap(([whole, list, one, text]) =>
          (list ?? one) ? parameters[(list ?? one) as string] : (text ?? whole),
        ),
      )
    return narrowest(lists)
  }

  async function read({ columns, key, after, limit, offset, isForWrite }: Page<Column>) {
    const past = key && after !== undefined ? [`${nameOf(key)} > :everseal_after`] : []
    const text = [
      `SELECT ${columns.map((one, i) => `${nameOf(one)} AS c${i}`).join(', ')}`,
      `FROM ${builder.getTableName(metadata.tablePath)} ${prefix.slice(0, -1)}`,
      `WHERE (${[...conditions, ...past].join(') AND (') || '1 = 1'})`,
      key ? `ORDER BY ${nameOf(key)} LIMIT ${limit} OFFSET ${offset ?? 0}` : '',
      (isForWrite && LOCKS[source.options.type]) || '',
    ]
    const all = { ...parameters, everseal_after: after }
    const escaped = Reflect.apply(source.driver.escapeQueryWithParameters, source.driver, [
      text.join(' '),
      all,
      {},
    ])
    const rows: ObjectLiteral[] = await (runner as () => QueryRunner)().query(
      ...(escaped as [string, unknown[]]),
    )
    return rows.map(Object.values)
  }
  async function ask({ name }: { name: string }, parts: readonly string[]): Promise<string[]> {
    const text = question(parts, builder.getTableName(metadata.tablePath), builder.escape(name))
    return answersIn(await (runner as () => QueryRunner)().query(text))
  }
  return {
    run,
    isWrite: queryType !== 'select',
    pinned,
    read: runner && ((page) => onlyAsync(() => read(page))),
    ask: (...given) => onlyAsync(() => ask(...given)),
  }
}

/** The conditions of a write, with the names that the database knows. */
export function conditionsOf(builder: Builder): string {
  const text = builder.createWhereClausesExpression(builder.expressionMap.wheres)
  return builder.replacePropertyNamesForTheWholeQuery(` WHERE (${text || '1 = 1'})`)
}
