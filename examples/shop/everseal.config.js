// The encrypted columns of the demo's shop. The application and the command both load this file.
import { defineColumns } from 'everseal/db'
import { defineKeyset, fileStore, keyWrapper } from 'everseal/keys'
import { legacyReader } from 'everseal/legacy'

export const keyset = defineKeyset({
  store: fileStore(process.env.KEYSET_FILE),
  wrappers: [keyWrapper(() => process.env.MASTER_KEY)],
  // The default is a minute, and a rotation waits four times as long.
  refreshMs: 500,
})

// Take each reader away once its columns have been migrated.
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const cryptr = legacyReader('cryptr', { secret: process.env.OLD_PASSWORD, pbkdf2Iterations: 100 })

export default defineColumns(keyset.keyring, {
  users: {
    ssn: { bindRow: true, legacy },
    email: { deterministic: true, legacy },
    born: { type: 'date', legacy },
    phone: { indexes: { phone_index: { normalize: 'digits' } }, legacy },
    notes: { legacy: [cryptr] },
    settings: { paths: ['smtp.password'], legacy },
  },
})
