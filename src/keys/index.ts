// All of everseal/keys, with the stores that need Node.
export { fileStore } from './stores/file.js'
export { type MongoStoreOptions, mongoStore } from './stores/mongo.js'
export { type SqlStoreOptions, sqlStore } from './stores/sql.js'
export * from './web.js'
