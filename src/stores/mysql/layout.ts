// How a table of MariaDB or MySQL is read and written.

import { invalidArgument } from '../../errors.js'
import { filterOf } from '../sql/clauses.js'
import {
  cellAsHex,
  garbleTest,
  HIGH_BYTES,
  hexOf,
  KEY_AS_HEX,
  textFromHex,
} from '../sql/encoding.js'
import {
  adviceOnRemains,
  chooseKey,
  columnNamed,
  type KeyCandidate,
  type Layout,
  pickColumns,
  pickWatched,
  type SqlColumn,
  type SqlKey,
  type UniqueKey,
  unusableColumn,
  unusableKey,
} from '../sql/layout.js'
import { type Query, qualified, quoted } from '../sql/statements.js'
import { isSameJson, type Place, type TableOptions } from '../store.js'
import type { CatalogueColumn, CatalogueTable, Server } from './catalogue.js'
import {
  asText,
  backticked,
  bindBytes,
  bindCollated,
  bindText,
  isBinary,
  isText,
  jsonEditor,
  match,
  selectText,
} from './values.js'

interface IndexPart extends CatalogueColumn {
  readonly isDescending: boolean
}

interface UniqueIndex extends KeyCandidate {
  readonly parts: readonly IndexPart[]
}

/** Compared with a string, a BIGINT would be rounded to a double, and an ENUM would go by its label. */
function keyTypeOf({ type, declared }: CatalogueColumn): string | undefined {
  if (/^(tiny|small|medium|big)?int$/.test(type))
    return declared.includes('unsigned') ? 'UNSIGNED' : 'SIGNED'
  if (type === 'decimal') return /^decimal\(\d+,\d+\)/.exec(declared)?.[0]
  if (['date', 'datetime', 'timestamp'].includes(type)) return 'DATETIME(6)'
  return { enum: 'UNSIGNED', year: 'UNSIGNED', time: 'TIME(6)', uuid: 'CHAR', inet6: 'CHAR' }[type]
}

function toKey(column: IndexPart): SqlKey {
  const { name, type, isDescending } = column
  const operand = `t.${backticked(name)}`
  const common = { name, operand, isDescending, isBindable: true }
  if (isText(type)) {
    const bind = (parameter: string): string => bindCollated(column, parameter)
    return { ...common, select: selectText(operand), bind, ...KEY_AS_HEX.text }
  }
  if (isBinary(type))
    return { ...common, select: `HEX(${operand})`, bind: bindBytes, ...KEY_AS_HEX.bytes }

  const cast = keyTypeOf(column)
  if (cast === undefined) throw unusableKey(name, type)
  return {
    ...common,
    isBindable: !cast.includes('TIME') && type !== 'enum',
    // Adding zero drops the zeros of ZEROFILL, as drivers do, and gives an ENUM's position.
    select: selectText(cast.endsWith('SIGNED') ? `${operand} + 0` : operand),
    bind: (parameter) => `CAST(${bindText(parameter)} AS ${cast})`,
    ...KEY_AS_HEX.text,
  }
}

const isOneByte = ({ type, characterBytes }: CatalogueColumn): boolean =>
  isText(type) && characterBytes === '1'

function toColumn(described: CatalogueColumn, anyType = false): SqlColumn {
  const { name, type, charset, isJson } = described
  const isOther = !isText(type) && !isBinary(type) && !isJson
  if (isOther && !anyType) throw unusableColumn(name, type)
  const output = isBinary(type) ? 'bytes' : 'text'
  const column = `t.${backticked(name)}`
  const value = output === 'text' ? asText(column, type) : column
  // A byte that stands for no character would be read as a question mark.
  const hex = isOneByte(described)
    ? `IF(HEX(CONVERT(${value} USING ${backticked(charset)})) = HEX(${column}), HEX(${value}), NULL)`
    : `HEX(${value})`
  // A zero date passes IS NULL, and a vector cannot be compared.
  const isNull = `${isOther ? `LENGTH(${column})` : column} IS NULL`
  return {
    name,
    output,
    width: described.width,
    isLoose: false,
    isPadded: type === 'binary',
    lacksZones: true,
    whyUnreadable:
      "The value is ill-formed text, or too large for MySQL's max_allowed_packet. Make it valid text, or raise that.",
    ...(isOther && { holds: 'other' }),
    ...(isJson && { holds: 'json' }),
    // MySQL's own type reformats. MariaDB's is text.
    ...(type === 'json' && { keeps: isSameJson, edit: jsonEditor(column) }),
    value,
    size: `LENGTH(${isText(type) && !charset.startsWith('utf8') ? value : column})`,
    // HEX gives NULL for a result over max_allowed_packet, which must not pass for a NULL value.
    select: `IF(${isNull}, NULL, IFNULL(${hex}, 'unreadable'))`,
    bind: output === 'text' ? bindText : bindBytes,
    ...cellAsHex(output),
  }
}

function toWatched(described: CatalogueColumn): SqlColumn {
  const { edit, ...column } = toColumn(described, true)
  const isExact = /^((tiny|small|medium|big)?int|decimal|uuid)$/.test(described.type)
  return { ...column, isBindable: isExact || column.holds === undefined }
}

async function garbleTestOf(
  query: Query,
  column: CatalogueColumn,
): Promise<Pick<SqlColumn, 'isGarbled'>> {
  if (!isOneByte(column)) return {}
  const sql = `SELECT ${selectText(`CONVERT(UNHEX(?) USING ${backticked(column.charset)})`)}`
  const [row] = await query({ sql, parameters: [hexOf(HIGH_BYTES)] })
  return { isGarbled: garbleTest(textFromHex(row?.[0]) ?? '', HIGH_BYTES) }
}

function toUniquePart({
  name,
  type,
  charset,
  collation,
}: CatalogueColumn): UniqueKey['parts'][number] {
  const column = `t.${backticked(name)}`
  const collated = (other: string): string =>
    `CONVERT(${other} USING ${backticked(charset)}) COLLATE ${backticked(collation)}`
  return {
    name,
    column,
    equals: (other) => `${column} = ${isText(type) ? collated(other) : other}`,
  }
}

/** Those on whole columns. */
function uniqueIndexesOf({ place, columns, indexes }: CatalogueTable): UniqueIndex[] {
  return indexes.flatMap((own) => {
    const [{ index: name, nonUnique, method, hiding }] = own
    const isPrimary = name === 'PRIMARY'
    const isWhole = own.every(({ column, prefix }) => column !== '' && prefix === '')
    if (isPrimary && !isWhole) {
      throw invalidArgument(
        `The primary key of "${place.table}" covers only a prefix, so it cannot be paged by.`,
      )
    }
    if (nonUnique !== '0' || !isWhole) return []
    const parts = own.map(({ column, order }) => ({
      ...columnNamed(place.table, columns, column),
      isDescending: order === 'D',
    }))
    const isFixed = parts.every(({ isNullable, generatedBy }) => !isNullable && !generatedBy)
    return [{ name, isPrimary, canPage: method === 'BTREE' && !hiding && isFixed, parts }]
  })
}

export async function layoutOf(
  server: Server,
  described: CatalogueTable,
  columnNames: readonly string[],
  options: TableOptions,
): Promise<Layout> {
  const { query, isMariaDb } = server
  const { place, kind, engine, canRollBack, columns: all } = described
  const { table } = place
  if (kind === 'SYSTEM VERSIONED') {
    throw invalidArgument(
      `The history of "${table}" would keep its old values. Drop its system versioning first.`,
    )
  }
  const name = qualified(place, backticked)
  const indexes = uniqueIndexesOf(described)
  const { key, rivalKeys } = chooseKey(table, all, indexes, columnNames)
  const columns: SqlColumn[] = []
  for (const column of pickColumns(table, all, key, columnNames))
    columns.push({ ...toColumn(column, options.anyType), ...(await garbleTestOf(query, column)) })
  for (const column of pickWatched(table, all, options))
    columns.push({ ...toWatched(column), ...(await garbleTestOf(query, column)) })

  return {
    place,
    // A scan of a small table would lock rows that are not being written.
    source: `${name} AS t FORCE INDEX (${backticked(key.name)})`,
    unhintedSource: `${name} AS t`,
    keys: key.parts.map(toKey),
    rivalKeys,
    uniqueKeys: indexes.map((index) => ({
      name: index.name,
      parts: index.parts.map(toUniquePart),
    })),
    selfUpdating: all.filter(({ isStamped }) => isStamped).map(({ name }) => name),
    columns,
    filter: await filterOf(table, all, columnNames, options.where, {
      quote: backticked,
      match: (column, value) => match(query, column, value),
    }),
    remains: remainsOf(name, place, columnNames, isMariaDb),
    comparesRows: false,
    seeksByOr: true,
    // Engines that pass rows on from other servers have transactions, but no snapshots.
    limitation: engine === 'InnoDB' ? undefined : 'NO_SNAPSHOT',
    writeRefusal:
      canRollBack === 'YES'
        ? undefined
        : `The table's engine, ${engine}, cannot roll a bad write back. Convert it to InnoDB.`,
  }
}

/** `table` is quoted, with its schema. */
function remainsOf(
  table: string,
  place: Place,
  columns: readonly string[],
  isMariaDb: boolean,
): string {
  // No mode of the session changes what a hex literal means.
  const literal = (name: string): string =>
    /^[\w$ -]+$/.test(name) ? `'${name}'` : `X'${hexOf(name)}'`
  const statistics = isMariaDb
    ? [
        `DELETE FROM mysql.column_stats WHERE db_name = ${literal(place.schema)} AND table_name = ${literal(place.table)}`,
        'OPTIMIZE TABLE mysql.column_stats',
      ]
    : [
        `ANALYZE TABLE ${table} DROP HISTOGRAM ON ${columns.map((name) => quoted(name, '`')).join(', ')}`,
      ]
  return adviceOnRemains(
    "The old values may still be in the free space of the table's file, in its indexes, and in " +
      'column statistics. Once every transaction that began before the migration has ended, run ' +
      'these as an administrator. The first copies the table.',
    [`ALTER TABLE ${table} FORCE`, ...statistics],
    'The binary log holds the old values too: when every replica has caught up and you have a new ' +
      'backup, run FLUSH BINARY LOGS and then PURGE BINARY LOGS BEFORE NOW(). No statement clears ' +
      "InnoDB's undo and redo logs, which are overwritten in time, replicas' own logs, the general " +
      "and slow query logs, backups, or the disk's freed blocks. Replace those, or let them expire.",
  )
}
