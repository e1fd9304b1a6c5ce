// Your application's own declaration goes here.
import { createKeyring } from 'everseal'
import { defineColumns } from 'everseal/db'

export default defineColumns(createKeyring({ keys: () => process.env.EVERSEAL_KEYS }), {
  users: { ssn: { bindRow: true }, email: { indexes: { email_index: {} } } },
  notes: { body: {} },
})
