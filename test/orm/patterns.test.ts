import Sqlite from 'better-sqlite3'
import { expect, test } from 'vitest'
import { likeTest } from '../../src/orm/filter.js'
import { randomFrom } from '../fuzz/mutate.js'

const isLike = (text, pattern) => likeTest(pattern, 'postgres')(text, String)

test('random patterns match what they do in SQLite', () => {
  const { pick, below } = randomFrom('like')
  const textOf = (letters) => Array.from({ length: below(7) }, () => pick(letters)).join('')
  const query = new Sqlite().prepare("SELECT ? LIKE ? ESCAPE '\\'").pluck()
  const letters = ['a', 'a', 'b', '😀', '\n', '%', '_']
  const cases = Array.from({ length: 20_000 }, () => [
    textOf([...letters, '\\']),
    textOf([...letters, '%', '%', '_', '\\%', '\\_', '\\\\', '\\a']),
  ])
  expect(cases.filter((one) => isLike(...one) !== Boolean(query.get(one)))).toEqual([])
  expect(cases.filter((one) => isLike(...one)).length).toBeGreaterThan(1000)
})

test('a pattern with many wildcards is not tried in every way', () => {
  expect(isLike('a'.repeat(10_000), `${'%a'.repeat(40)}%b`)).toBe(false)
})

test('a very long pattern is answered', () => {
  const text = 'a'.repeat(100_000)
  expect(
    [`%${text}%`, '_'.repeat(text.length), `${text}_`].map((one) => isLike(text, one)),
  ).toEqual([true, true, false])
})
