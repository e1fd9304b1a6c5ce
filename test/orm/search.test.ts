import { expect, test } from 'vitest'
import { defineColumns } from '../../src/jobs/index.js'
import { searchOf } from '../../src/orm/search.js'
import { before, refusal } from './support.js'

const indexAmong = (indexes) =>
  searchOf(defineColumns(before, { t: { c: { indexes } } }).t.c, 't.c').index

test('a search prefers an index without normalize, and passes over a shortened one', () => {
  expect(indexAmong({ short: { bytes: 4 }, loose: { normalize: 'trim' }, exact: {} })).toBe('exact')
})

test.each([
  { short: { bytes: 31 } },
  { own: { normalize: (text) => text } },
  { one: { normalize: 'trim' }, other: { normalize: 'digits' } },
])('a search refuses indexes that may match other values: %j', (indexes) => {
  expect(() => indexAmong(indexes)).toThrow(refusal(/no index for equality/))
})
