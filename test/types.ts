// Checked by the compiler against the built declarations, and never run.
import { createKeyring, decrypt, encrypt, encryptSync } from 'everseal'
import { legacyReader } from 'everseal/legacy'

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
