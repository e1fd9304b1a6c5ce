// Usage: node worker.js, with DATABASE_URL, REDIS_URL and EVERSEAL_KEYS set. Start as many as you like.
// When a worker dies, BullMQ gives its range to another, and a range is always safe to run again.
import { Worker } from 'bullmq'
import { createKeyring } from 'everseal'
import { migrate } from 'everseal/db'
import { connection, QUEUE } from './queue.js'

const {
  DATABASE_URL: db,
  EVERSEAL_KEYS: keys,
  ROWS_PER_SECOND = 10_000,
  LOCK_MS = 30_000,
} = process.env
const keyring = createKeyring({ keys })

async function migrateRange({ data }) {
  const report = await migrate({ ...data, db, keyring, rowsPerSecond: Number(ROWS_PER_SECOND) })
  if (report.failed > 0)
    throw new Error(`${report.failed} rows failed: ${JSON.stringify(report.failures[0])}`)
  return report
}

const timing = { lockDuration: Number(LOCK_MS), stalledInterval: Number(LOCK_MS) }
new Worker(QUEUE, migrateRange, { connection, ...timing })
  .on('completed', (job, report) => console.log(`Job ${job.id}: ${report.migrated} rows migrated.`))
  .on('failed', (job, error) => console.error(`Job ${job?.id}: ${error.message}`))
