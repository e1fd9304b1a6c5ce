// Checked by the compiler against the built declarations, and never run.
import { createKeyring, decrypt, encrypt, encryptSync } from 'everseal'
import { defineColumns } from 'everseal/db'
import { protect } from 'everseal/kysely'
import { legacyReader } from 'everseal/legacy'
import type { Generated, Kysely } from 'kysely'

const secret = process.env.SECRET
const keyring = createKeyring({ keys: process.env.EVERSEAL_KEYS })

encryptSync('x', 'password') satisfies string
encrypt('x', 'password', { output: 'bytes' }) satisfies Promise<Uint8Array>
decrypt<number>('x', 'password') satisfies Promise<number>
keyring.encryptSync('x', { output: 'bytes', context: ['a', 1n] }) satisfies Uint8Array
keyring.upgrade(new Uint8Array()) satisfies Promise<Uint8Array>
// @ts-expect-error: a misspelt option
keyring.encrypt('x', { contxt: 'a' })

legacyReader('cryptr', { secret, encoding: 'base64', validate: (value: string) => value !== '' })
legacyReader('iron', { secret, encryption: { iterations: 2 } })
legacyReader('plaintext', { allowUnauthenticated: true })
// @ts-expect-error: another format's option
legacyReader('cryptr', { secret, keyFrom: 'hex' })
// @ts-expect-error: not one of its encodings
legacyReader('cryptr', { secret, encoding: 'utf8' })
// @ts-expect-error: the algorithm is required
legacyReader('node-create-cipher', { secret })
// @ts-expect-error: the secret is required
legacyReader('fernet', {})

const { users } = defineColumns(keyring, {
  users: {
    born: { type: 'date' },
    photo: { type: 'bytes', output: 'bytes' },
    age: { type: 'integer', indexes: { age_index: { output: 'bytes' } } },
    phone: { indexes: { phone_end: { normalize: (text) => text.slice(-4) } } },
    settings: { paths: ['smtp.password'] },
    pin: { type: 'integer', parts: { iv: 'pin_iv', aad: 'id' } },
  },
})
users.born.decryptSync('') satisfies Date
users.born.encryptSync(null) satisfies null
users.photo.encryptSync(new Uint8Array()) satisfies Uint8Array
users.age.indexes.age_index.token(5) satisfies Uint8Array
users.phone.indexes.phone_end.tokens('555') satisfies string[]
users.settings.encryptSync({ smtp: { password: 'x' } })
users.pin.decryptSync({ value: '', iv: null, aad: 7 }) satisfies number
users.pin.decryptSync({ value: null, iv: '', aad: 7 }) satisfies null
users.pin.decryptSync(users.pin.encryptSync(5)) satisfies number
// @ts-expect-error: the value may be NULL
users.pin.decryptSync({ value: '' as string | null, iv: '', aad: 7 }) satisfies number
// @ts-expect-error: a part is missing
users.pin.decryptSync({ value: '', iv: '' })
// @ts-expect-error: not a date
users.born.encryptSync('1815-12-10')
// @ts-expect-error: not an integer
users.age.indexes.age_index.token('5')
// @ts-expect-error: no such column
users.ssn
// @ts-expect-error: no such index
users.phone.indexes.phone_index
// @ts-expect-error: no such type
defineColumns(keyring, { users: { born: { type: 'timestamp' } } })

declare const stored: Kysely<{
  userAccounts: {
    id: Generated<number>
    role: 'a' | 'b'
    age: string
    bornOn: string | null
    prefs: string
  }
  posts: { age: string }
}>
const declared = defineColumns(keyring, {
  'public.user_accounts': {
    role: {},
    age: { type: 'integer' },
    born_sealed: { type: 'date' },
    prefs: { paths: ['pin'] },
  },
})
const db = protect(stored, declared, {
  names: { 'public.user_accounts': { born_on: 'born_sealed' } },
})
db.selectFrom('userAccounts').selectAll().execute() satisfies Promise<
  {
    id: number
    role: 'a' | 'b'
    age: number
    bornOn: Date | null
    prefs: Record<string, unknown>
  }[]
>
db.selectFrom('posts').selectAll().execute() satisfies Promise<{ age: string }[]>
db.insertInto('userAccounts').values({ role: 'a', age: 1, prefs: '{}' })
// @ts-expect-error: it takes its values, and not what is stored
db.updateTable('userAccounts').set({ age: 'EVSL' })
