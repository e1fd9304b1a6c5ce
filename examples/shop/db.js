// The shop's schema and client, with everseal.
import { drizzle } from 'drizzle-orm/better-sqlite3'
import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core'
import { protect, sqliteEncrypted } from 'everseal/drizzle'
import columns, { keyset } from './everseal.config.js'

const token = text('email_index')

export const users = sqliteTable('users', {
  id: integer('id').primaryKey(),
  email: sqliteEncrypted('email', columns.users.email).notNull().unique(),
  emailIndex: process.env.VERSION === 'indexing' ? token : token.unique(),
})

await keyset.ready()
export const db = protect(drizzle('shop.db'))
