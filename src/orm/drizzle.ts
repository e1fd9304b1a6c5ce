// The entry point everseal/drizzle.

export {
  type EncryptedColumnOptions,
  mysqlEncrypted,
  pgEncrypted,
  sqliteEncrypted,
} from './drizzle/columns.js'
export { matches } from './drizzle/equality.js'
export { protect } from './drizzle/protect.js'
