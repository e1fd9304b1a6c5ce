// One row, as Node encrypts it under the declaration in fixtures/columns.js.
import { expect } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'

export const KEY = generateKey()
export const USER = { email: 'Zoë@example.com', ssn: '078-05-1120', profile: { tags: ['東京'] } }

export const { users: fields } = defineColumns(createKeyring({ keys: KEY }), {
  users: {
    email: { type: 'text', indexes: { email_index: { normalize: 'lowercase' } } },
    ssn: { type: 'text', deterministic: true, output: 'bytes' },
    profile: { type: 'json', output: 'bytes' },
  },
})

export const STORED = {
  email: fields.email.encryptSync(USER.email),
  ssn: [...fields.ssn.encryptSync(USER.ssn)],
}

export function expectRewritten({ email, email_index, ssn }) {
  expect(email).not.toBe(STORED.email)
  expect(fields.email.decryptSync(email)).toBe(USER.email)
  expect(email_index).toBe(fields.email.indexes.email_index.token(USER.email))
  expect(ssn).toEqual(STORED.ssn)
}
