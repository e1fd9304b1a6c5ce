// Usage: node worker.js, with DATABASE_URL, REDIS_URL and EVERSEAL_KEYS set. Start as many as you like.
// When a worker dies, BullMQ gives its range to another, and a range is always safe to run again.
import { Worker } from 'bullmq'
import { migrate } from 'everseal/db'
import columns from './everseal.config.js'
import { connection, QUEUE } from './queue.js'

const { DATABASE_URL: db, ROWS_PER_SECOND = 10_000, LOCK_MS = 30_000 } = process.env

async function migrateRange({ data: { range } }) {
  const report = await migrate({ db, columns, range, rowsPerSecond: Number(ROWS_PER_SECOND) })
  const [failure] = report.columns.flatMap(({ failures }) => failures)
  if (failure) throw new Error(`${report.failed} values failed: ${JSON.stringify(failure)}`)
  return report
}

const timing = { lockDuration: Number(LOCK_MS), stalledInterval: Number(LOCK_MS) }
new Worker(QUEUE, migrateRange, { connection, ...timing })
  .on('completed', (job, report) =>
    console.log(`Job ${job.id}: ${report.migrated} values migrated.`),
  )
  .on('failed', (job, error) => console.error(`Job ${job?.id}: ${error.message}`))
