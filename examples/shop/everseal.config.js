// The encrypted columns of the demo's shop. The application and the command both load this file.
import { createKeyring } from 'everseal'
import { defineColumns } from 'everseal/db'
import { legacyReader } from 'everseal/legacy'

const keyring = createKeyring({ keys: () => process.env.EVERSEAL_KEYS })

// Take each reader away once its columns have been migrated.
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const cryptr = legacyReader('cryptr', { secret: process.env.OLD_PASSWORD, pbkdf2Iterations: 100 })

export default defineColumns(keyring, {
  users: {
    ssn: { bindRow: true, legacy },
    email: { deterministic: true, legacy },
    born: { type: 'date', legacy },
    phone: { indexes: { phone_index: { normalize: 'digits' } }, legacy },
    notes: { legacy: [cryptr] },
    settings: { paths: ['smtp.password'], legacy },
  },
})
