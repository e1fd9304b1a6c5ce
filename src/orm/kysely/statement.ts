// Walks one statement, and again for as long as it meets a table, a keyset or rows that must be read first.
import type { TableName } from '../../stores/store.js'
import { runAsync } from '../../task.js'
import { Run } from '../run.js'
import { termOf } from './expressions.js'
import { Level, type Statement } from './names.js'
import type { Node } from './nodes.js'
import { walkQuery } from './queries.js'
import { type Opener, openerOf } from './results.js'
import { keyOf, type Send, type Table, type Tables } from './tables.js'

/** Gives up a walk that has met a table of which the database must be asked. */
class Unread {
  constructor(readonly name: TableName) {}
}

export async function rewrite(
  root: Node,
  tables: Tables,
  send: Send,
): Promise<[Node, Opener | undefined]> {
  const run = new Run()
  /** So that a table stays the same throughout. */
  const met = new Map<string, Table | undefined>()
  function table(name: TableName): Table | undefined {
    const key = keyOf(name)
    if (met.has(key)) return met.get(key)
    const known = tables.known(name)
    if (!known) throw new Unread(name)
    met.set(key, known.table)
    return known.table
  }
  function build(): [Node, Opener | undefined] {
    const statement: Statement = {
      tables,
      run,
      root,
      table,
      send,
      term: termOf,
      query: walkQuery,
      sources: [],
      added: [],
    }
    const { node, fields } = walkQuery(root, new Level(statement))
    const open = openerOf(fields, statement)
    return [node, Reflect.get(root, 'explain') ? undefined : open]
  }
  for (;;) {
    try {
      return await runAsync(run.replay(build))
    } catch (error) {
      if (!(error instanceof Unread)) throw error
      met.set(keyOf(error.name), await tables.read(error.name, send))
    }
  }
}
