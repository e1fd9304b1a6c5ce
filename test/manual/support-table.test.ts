// Holds the table in docs/orms.md to what the conformance suite runs.
import { describe, expect, test } from 'vitest'
import { CASES, casesOf, waysOf } from '../orm/conformance/suite.js'
import drizzle from '../orm/drizzle/harness.js'
import kysely from '../orm/kysely/harness.js'
import mongoose from '../orm/mongoose/harness.js'
import prisma from '../orm/prisma/harness.js'
import sequelize from '../orm/sequelize/harness.js'
import typeorm from '../orm/typeorm/harness.js'
import { pages } from './pages.js'

const HARNESSES = [drizzle, prisma, typeorm, sequelize, kysely, mongoose]
const DATABASES = ['PostgreSQL', 'MySQL', 'MariaDB', 'SQLite', 'PGlite', 'MongoDB']

/** The cases that prove each row, and the operations without which they would pass idly. */
const FEATURES = {
  'Equality and lists': {
    cases: ['equality, lists, NULL and their negations find rows under both keys'],
    operations: ['find'],
  },
  'Ignoring case': {
    cases: ['a look-up that ignores case goes through an index that does'],
    operations: ['lookUp'],
  },
  'Ignoring case in plain rows': {
    cases: ['a look-up that ignores case finds plain rows too'],
    operations: ['lookUp'],
  },
  'Upserts and grouping': {
    cases: [
      'an upsert finds its row by an index key, under any encryption key',
      'grouping goes by an index key',
    ],
    operations: ['upsert', 'groups'],
  },
  'Ignoring duplicates': {
    cases: ['a duplicate is ignored, or refused by the database, under any encryption key'],
    operations: ['insertOrIgnore'],
  },
  'Patterns and ranges': {
    cases: [
      'random filters give what the twin does',
      'a pattern means what it does to the database',
    ],
    operations: ['find', 'count'],
  },
  'Bound rows and tenants': {
    cases: [
      'random operations give what the twin does on values that are bound to their rows',
      "random operations give what the twin does on rows under their tenants' keysets",
    ],
    operations: ['find', 'insert', 'update'],
  },
  'Checks of SQL text': {
    cases: ['SQL text is refused on an encrypted column'],
    operations: ['text'],
  },
}

const [[, ...adapters], , ...rows] = pages
  .find(({ path }) => path === 'docs/orms.md')
  .text.match(/(^\|.*\n)+/m)[0]
  .replace(/\[(.*?)\]\(.*?\)/g, '$1')
  .trim()
  .split('\n')
  .map((line) => line.split(/ *\| */).slice(1, -1))

/** Those of an adapter's databases on which a cell says that a feature works. */
function claimedBy(cell, databases) {
  expect(cell).toMatch(/^(Yes|No|(Only|Not) on .+)$/)
  const named = cell.split(' on ')[1]?.split(/, | and /) ?? []
  expect(databases).toEqual(expect.arrayContaining(named))
  const isException = cell === 'Yes' || cell.startsWith('Not on')
  return databases.filter((name) => named.includes(name) !== isException)
}

function runs(harness, setup, { cases, operations }) {
  const titles = casesOf(harness, setup).map(({ title }) => title)
  const ways = waysOf(harness, setup)
  return (
    cases.every((title) => titles.includes(title)) &&
    operations.every((operation) => ways(operation).length > 0)
  )
}

test('the table has a column for each adapter, and only rows that the suite can prove', () => {
  expect(adapters).toEqual(HARNESSES.map(({ name }) => name))
  expect(rows.map(([name]) => name)).toEqual([...DATABASES, ...Object.keys(FEATURES)])
  expect(CASES.map(({ title }) => title)).toEqual(
    expect.arrayContaining(Object.values(FEATURES).flatMap(({ cases }) => cases)),
  )
})

describe.for(HARNESSES)('$name', (harness) => {
  const cellOf = (row) => rows.find(([name]) => name === row)[1 + adapters.indexOf(harness.name)]
  const databases = DATABASES.filter((name) => cellOf(name) !== 'No')
  const listed = databases.flatMap((name) =>
    cellOf(name)
      .split(', ')
      .map((version) => `${version} on ${name}`),
  )
  const tested = harness.setups.map(({ version, name }) => `${version} on ${name}`)
  const isSeen = tested.length > 0

  test.runIf(isSeen)('lists each version and database that is tested', () => {
    expect(tested.filter((one) => !listed.includes(one))).toEqual([])
  })

  // Elsewhere a setup may be missing for want of its server or its package.
  test.runIf(process.env.EVERSEAL_TEST_EVERYTHING)('lists no other', () => {
    expect(listed.filter((one) => !tested.includes(one))).toEqual([])
  })

  test.runIf(isSeen).for(Object.keys(FEATURES))('says where this is tested: %s', (feature) => {
    const claimed = claimedBy(cellOf(feature), databases)
    for (const setup of harness.setups)
      expect(claimed.includes(setup.name), `${setup.version} on ${setup.name}`).toBe(
        runs(harness, setup, FEATURES[feature]),
      )
  })
})
