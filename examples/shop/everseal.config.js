// The shop's encrypted column. The application and the command both load this file.
import { defineColumns } from 'everseal/db'
import { defineKeyset, keyWrapper, sqlStore } from 'everseal/keys'
import { legacyReader } from 'everseal/legacy'

export const keyset = defineKeyset({
  store: sqlStore(() => process.env.DATABASE_URL),
  wrappers: [keyWrapper(() => process.env.MASTER_KEY)],
  // The default is a minute, and a rotation waits four times as long.
  refreshMs: 500,
  maxStaleMs: 1000,
})

const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const index = { normalize: 'lowercase', key: 'lookup' }
const filled = { ...index, filled: true }

// You would edit one declaration from deploy to deploy. The demo keeps all four, and picks one.
const email = {
  indexing: { legacy, write: 'legacy', indexes: { email_index: index } },
  indexed: { legacy, write: 'legacy', indexes: { email_index: filled } },
  encrypting: { legacy, indexes: { email_index: filled } },
  encrypted: { indexes: { email_index: index } },
}[process.env.VERSION]

export default defineColumns(keyset.keyring, { users: { email } })
