// A blind index's own column, in which one value has a different token under each key.
import { Column, is, SQL, Subquery } from 'drizzle-orm'
import { indexesOf } from '../codec.js'
import { indexRefusal, refusal, type Use } from '../refusals.js'
import {
  columnsOf,
  type Dialect,
  fieldOf,
  internalsOf,
  isEncrypted,
  isSelectBuilder,
  nameOf,
  textOf,
  titleOf,
  unwrapped,
} from './internals.js'

function isIndexColumn(dialect: Dialect, column: Column): boolean {
  return Object.values(columnsOf(internalsOf(column).table) ?? {}).some((other) => {
    const field = fieldOf(other)
    return field && indexesOf(field).some(([name]) => name === nameOf(dialect, column))
  })
}

/** The encrypted column or blind index that `chunk` comes to. Equal values can differ in either. */
export function opaqueIn(dialect: Dialect, chunk: unknown): Column | undefined {
  const column = unwrapped(chunk)
  if (!is(column, Column)) return undefined
  return isEncrypted(column) || isIndexColumn(dialect, column) ? column : undefined
}

export function opaqueAmong(dialect: Dialect, chunks: readonly unknown[]): Column | undefined {
  return chunks.map((chunk) => opaqueIn(dialect, chunk)).find(Boolean)
}

/** `column` is encrypted, or a blind index. */
export function refusalOf(column: Column, use: Use): Error {
  return (isEncrypted(column) ? refusal : indexRefusal)(titleOf(column), use)
}

function readsRows(chunk: unknown): boolean {
  if (Array.isArray(chunk)) return chunk.some(readsRows)
  if (is(chunk, SQL)) return chunk.queryChunks.some(readsRows)
  return (
    is(chunk, Column) || is(chunk, SQL.Aliased) || is(chunk, Subquery) || isSelectBuilder(chunk)
  )
}

/** Whether the two pieces after an index's column compare it with tokens that the caller gives. */
export function isTokenFilter(operator: unknown, operand: unknown): boolean {
  return /^\s*(=|<>|!=|(not\s+)?in\b)/i.test(textOf(operator) ?? '') && !readsRows(operand)
}
