import { expect, it } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { createField } from '../../src/jobs/index.js'
import { fails } from '../support/helpers.js'

const field = createField(createKeyring({ keys: generateKey() }), 'users.ssn', { output: 'bytes' })
const list = [...field.encryptSync('078-05-1120')]

it('reads a blob that comes as an array of numbers, as from D1', () => {
  expect(field.decryptSync(list)).toBe('078-05-1120')
})

it.each([list[0] + 256, list[0] + 0.5, String(list[0]), null, 1n])(
  'takes %s for no byte',
  (item) => {
    fails(() => field.decryptSync(list.with(0, item)), 'INVALID_ARGUMENT', /users\.ssn/)
  },
)
