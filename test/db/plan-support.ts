// What the tests of plan share.
import { expect } from 'vitest'
import { defineColumns, migrate, plan } from '../../src/jobs/index.js'
import { createTable } from '../support/databases.js'
import { folderWith } from '../support/folder.js'
import { keyring } from './support.js'

export const stepsOf = (report) => report.columns.flatMap(({ steps }) => steps)
export const kindsOf = (report) => stepsOf(report).map(({ kind, column }) => `${column}: ${kind}`)
export const codesOf = (report) =>
  report.caveats.map(({ code }) => code).filter((code) => code !== 'NEEDS_JOURNAL')

/** The type of text that no plan widens. */
export const widestText = (family) => (family === 'mysql' ? 'longtext' : 'text')

export const roomyTables = (family) => (database, values, options) =>
  createTable(database, values, { v: widestText(family), ...options })

export function planning(database) {
  const jobOf = (tables) => ({ db: database.connection, columns: defineColumns(keyring, tables) })
  return {
    jobOf,
    planOf: (tables) => plan(jobOf(tables)),
    /** Runs the plan's statements and then the migration, and gives the first plan. */
    async carryOut(tables, options = {}) {
      const job = { ...jobOf(tables), ...options }
      const first = await plan(job)
      expect(stepsOf(first).filter(({ statements }) => statements.length === 0)).toEqual([])
      await database.runAll(...first.statements)
      const second = await plan(job)
      expect(stepsOf(second)).toEqual([])
      expect(second).toMatchObject({ ready: true, statements: [] })
      const widths = ({ columns }) => columns.map(({ widthNeeded }) => widthNeeded)
      expect(widths(second)).toEqual(widths(first))
      expect(await migrate({ ...job, journal: folderWith().path('journal') })).toMatchObject({
        failed: 0,
      })
      const last = await plan(job)
      expect(last.ready).toBe(true)
      for (const { rows, nulls, current } of last.columns) expect(nulls + current).toBe(rows)
      return { ...first, fields: job.columns }
    },
  }
}
