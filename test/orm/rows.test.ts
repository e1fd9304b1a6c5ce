import { expect, test } from 'vitest'
import { openRows } from '../../src/orm/guard.js'

test('a name that the database has cut short is not taken for one that only begins like it', () => {
  const alias = 'a'.repeat(55)
  const rows = [{ [`${alias}.phone`]: 'plain', [`${alias}.phone_b`]: 'sealed' }]
  openRows(
    rows,
    [
      [`${alias}.phone_backup`, {}],
      [`${alias}.phones`, {}],
    ],
    () => 'opened',
  )
  expect(Object.values(rows[0])).toEqual(['plain', 'opened'])
})
