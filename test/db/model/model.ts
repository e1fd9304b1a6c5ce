// An application's tables, and beside them the truth about every cell.
import { createCipheriv, randomBytes } from 'node:crypto'
import { expect } from 'vitest'
import { inspect } from '../../../src/index.js'
import { bytesOf } from '../../support/helpers.js'
import { times } from '../support.js'
import { LEGACY_KEY } from './declare.mjs'
import { KEYS, randomDocument, randomValue } from './schema.js'

const MARKERS = /"<\d+>"/g

function legacyBlob(plain) {
  const iv = randomBytes(12)
  const cipher = createCipheriv('aes-256-gcm', LEGACY_KEY, iv)
  const body = Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()])
  return `v1.aesgcm256.00000000.${iv.toString('base64url')}.${body.toString('base64url')}`
}

const textOf = ({ skeleton, leaves }, spell = ({ value }) => value) =>
  skeleton.replace(MARKERS, (marker) => JSON.stringify(spell(leaves.get(marker))))
const inForm = (cell, output) => (output === 'bytes' ? bytesOf(cell) : cell)
const indexNames = ({ options }) => Object.keys(options.indexes ?? {})

/** A writer is 'plaintext', 'legacy', or the declared columns under some keyring. */
export class Model {
  /** By table, and then by the column `n`. Each row has a key, and a truth for each column. */
  #rows = {}
  #next = 0

  constructor(database, { name, family, binary, uuid }, schema, random) {
    Object.assign(this, { database, name, family, binary, uuid, schema, random })
  }

  async create(count, writers) {
    for (const [table, { key, columns }] of Object.entries(this.schema)) {
      const definitions = Object.entries(columns).flatMap(([name, { sql, options }]) => [
        `${name} ${sql}`,
        ...Object.entries(options.indexes ?? {}).map(
          ([index, { output }]) => `${index} ${output === 'text' ? 'varchar(64)' : this.binary}`,
        ),
      ])
      await this.database.run(
        `CREATE TABLE ${table} (n integer, ${definitions.join(', ')}, ${KEYS[key].sql(this)})`,
      )
      this.#rows[table] = new Map()
      for (let left = count; left > 0; left -= 50)
        await this.#insert(table, Math.min(left, 50), writers)
    }
  }

  /** One write of the application's, to the row with the key `near` if that is given. */
  async write(table, writers, near) {
    const { random, database } = this
    const rows = this.#rows[table]
    const free = [...rows].filter(([, row]) => !row.isBusy && (!near || near(row.key)))
    const action = random.below(10)
    if (action === 0 || free.length === 0) return this.#insert(table, 1, writers)

    const [n, row] = random.pick(free)
    row.isBusy = true
    if (action === 1) {
      await database.run(`DELETE FROM ${table} WHERE n = ?`, [n])
      return rows.delete(n)
    }
    const name = random.pick(Object.keys(this.schema[table].columns))
    const truth = { ...this.#invent(table, name, row.key, writers), isRewritten: true }
    const assignments = Object.keys(truth.written).map((column) => `${column} = ?`)
    const byKey = row.key.map((_, i) => `k${i} = ?`).join(' AND ')
    await database.run(`UPDATE ${table} SET ${assignments.join(', ')} WHERE ${byKey}`, [
      ...Object.values(truth.written),
      ...row.key,
    ])
    row.truths[name] = truth
    row.isBusy = false
  }

  /** Every value is an envelope that `columns` reads and finds, and every token is theirs. */
  expectSealed(columns) {
    return this.#forEachCell(async ({ table, name, column, key, truth, cells }) => {
      const [field, stored, { options }] = [columns[table][name], cells[name], column]
      expect(field.decryptSync(stored, options.bindRow ? key : undefined)).toEqual(truth.value)
      for (const index of indexNames(column))
        expect(cells[index]).toEqual(field.indexes[index].token(truth.value))
      if (stored === null) return

      const envelopes = options.paths ? (stored.match(/EVSL[^"]+/g) ?? []) : [stored]
      for (const envelope of envelopes) {
        const { suite, padded } = inspect(envelope)
        expect([suite === 6, padded]).toEqual([!!options.deterministic, !!options.pad])
      }
      if (options.deterministic) expect(stored).toEqual(field.tokens(truth.value)[0])
      if (!options.paths) return expect(typeof stored === 'string').toBe(options.output === 'text')
      const skeleton = await this.#asStored(column, truth.skeleton)
      expect(stored.replace(/"EVSL[^"]+"/g, '?')).toBe(skeleton.replace(MARKERS, '?'))
    })
  }

  /** Every cell is exactly what the application wrote last. */
  expectAsWritten(columns) {
    return this.#forEachCell(async ({ table, name, column, key, truth, cells }) => {
      const { bindRow, deterministic } = column.options
      const value = columns[table][name].decryptSync(cells[name], bindRow ? key : undefined)
      expect(value).toEqual(truth.value)
      // The application's envelope may equal the migration's, and is then undone as well.
      if (deterministic && truth.isRewritten) return
      const written = {
        ...truth.written,
        [name]: await this.#asStored(column, truth.written[name]),
      }
      for (const [one, cell] of Object.entries(written)) expect(cells[one]).toEqual(cell)
    })
  }

  expectPlain() {
    return this.#forEachCell(async ({ name, column, truth, cells }) => {
      expect(cells[name]).toEqual(await this.#asStored(column, truth.plain))
    })
  }

  async #insert(table, count, writers) {
    const { key: kind, columns } = this.schema[table]
    const rows = times(count, () => {
      const n = this.#next++
      const key = KEYS[kind].of(n)
      const truths = Object.keys(columns).map((name) => [
        name,
        this.#invent(table, name, key, writers),
      ])
      const keyCells = Object.fromEntries(key.map((part, i) => [`k${i}`, part]))
      const cells = Object.assign({ n }, keyCells, ...truths.map(([, { written }]) => written))
      return { n, key, truths: Object.fromEntries(truths), cells }
    })
    const names = Object.keys(rows[0].cells)
    await this.database.run(
      `INSERT INTO ${table} (${names}) VALUES ${rows.map(() => `(${names.map(() => '?')})`)}`,
      rows.flatMap(({ cells }) => Object.values(cells)),
    )
    for (const row of rows) this.#rows[table].set(row.n, row)
  }

  /** A new value, with its plain form and the cells that one of the writers makes of it. */
  #invent(table, name, key, writers) {
    const { random } = this
    const column = this.schema[table].columns[name]
    const { paths, type, output, bindRow } = column.options
    const rowKey = bindRow ? key : undefined
    const written = Object.fromEntries([name, ...indexNames(column)].map((one) => [one, null]))
    if (random.below(8) === 0) return { value: null, plain: null, written }

    if (paths) {
      const document = randomDocument(random)
      const plain = textOf(document)
      const value = JSON.parse(plain)
      written[name] = textOf(document, (leaf) => {
        const writer = random.pick(writers)
        if (writer === 'legacy' && typeof leaf.value === 'string') return legacyBlob(leaf.value)
        if (typeof writer === 'string') return leaf.value
        const sealed = writer[table][name].encryptSync(value, rowKey)
        return leaf.path.reduce((node, step) => node[step], sealed)
      })
      return { value, plain, written, skeleton: document.skeleton }
    }

    const { value, plain, original } = randomValue(random, type, this.family)
    const writer = random.pick(writers)
    if (typeof writer === 'string') {
      written[name] = inForm(writer === 'legacy' ? legacyBlob(original) : original, output)
    } else {
      const field = writer[table][name]
      written[name] = field.encryptSync(value, rowKey)
      for (const index of indexNames(column)) written[index] = field.indexes[index].token(value)
    }
    return { value, plain: inForm(plain, output), written }
  }

  /** jsonb, and MySQL's json, each have a spelling of its own. */
  async #asStored({ sql }, text) {
    if (sql === 'json' && this.name === 'MySQL')
      return (await this.database.run('SELECT CAST(CAST(? AS JSON) AS CHAR) AS text', [text]))[0]
        .text
    if (sql !== 'jsonb') return text
    return (await this.database.run('SELECT (?)::jsonb::text AS text', [text]))[0].text
  }

  async #forEachCell(check) {
    const asText = this.family === 'mysql' ? 'char' : 'text'
    for (const [table, { columns }] of Object.entries(this.schema)) {
      const found = await this.database.run(
        `SELECT t.*, CAST(doc AS ${asText}) AS doc_text FROM ${table} t ORDER BY n`,
      )
      const rows = this.#rows[table]
      expect(found.map(({ n }) => n)).toEqual([...rows.keys()].sort((a, b) => a - b))
      for (const row of found) {
        const cells = { ...row, doc: row.doc_text }
        for (const [name, cell] of Object.entries(cells))
          if (cell instanceof Uint8Array) cells[name] = bytesOf(cell)
        const { key, truths } = rows.get(row.n)
        for (const [name, column] of Object.entries(columns)) {
          await check({ table, name, column, key, truth: truths[name], cells }).catch((error) => {
            error.message += `\nin ${table}.${name} ${JSON.stringify(column)}, row ${row.n}`
            throw error
          })
        }
      }
    }
  }
}
