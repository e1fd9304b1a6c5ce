import { expect, test } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { createField } from '../../src/jobs/index.js'
import { TableGuard } from '../../src/orm/guard.js'
import { PlainColumn } from '../../src/orm/plain.js'
import { keyFor, openRows } from '../../src/orm/reads.js'
import { Run } from '../../src/orm/run.js'
import { runSync } from '../../src/task.js'

test('a name that the database has cut short is not taken for one that only begins like it', () => {
  const alias = 'a'.repeat(55)
  const row = { [`${alias}.phone`]: 'plain', [`${alias}.phone_b`]: 'sealed' }
  expect(keyFor(`${alias}.phone_backup`, row)).toBe(`${alias}.phone_b`)
  expect(keyFor(`${alias}.phones`, row)).toBeUndefined()
})

const UUID = '0f8fad5b-d9cb-469f-a165-70867728950e'

test.each([
  ['postgres', 'uuid', UUID.toUpperCase(), UUID],
  ['postgres', 'bigint', 2n ** 60n, '1152921504606846976'],
  ['postgres', 'char(2)', 'ab', 'ab'],
  ['mysql', 'uuid', UUID, UUID],
  ['mysql', 'uuid', UUID.toUpperCase(), undefined],
  ['mysql', 'uuid', UUID.replaceAll('-', ''), undefined],
  ['mysql', 'varchar(2)', 'abc', undefined],
  ['sqlite', 'uuid', '007', undefined],
  ['sqlite', 'integer', '007', undefined],
  ['sqlite', 'text', 7, undefined],
  ['postgres', 'bigint', 2 ** 60, undefined],
  ['postgres', 'char(3)', 'ab', undefined],
  ['postgres', 'text', 'a\0b', undefined],
])(
  'on %s, a key of the type %s that is written as %s is bound as %s',
  (family, type, value, text) => {
    expect(new PlainColumn({}, type, family).spell(value)).toBe(text)
  },
)

test('a row that a join repeats is decrypted once, and its copy in another row still fails', () => {
  const keyring = createKeyring({ keys: generateKey({ id: 'k' }) })
  const field = createField(keyring, 'ssn', { bindRow: true })
  const facts = () => ({ family: 'sqlite', primaryKey: ['id'], sqlTypeOf: () => 'integer' })
  const described = [
    { holder: 'id', name: 'id' },
    { name: 'ssn', field },
  ]
  const [column] = new TableGuard(described, undefined, facts).encrypted
  const ssn = field.encryptSync('078.05', 1)
  const open = (...ids) =>
    runSync(
      openRows(
        new Run(),
        ids.map((id) => ({ id, ssn })),
        [{ key: 'ssn', column, keyOf: () => 'id' }],
      ),
    )
  open(1, 1, 1)
  expect(keyring.stats().reads).toMatchObject({ k: 1 })
  expect(() => open(1, 2)).toThrow(/id "2"/)
})
