// Usage: node enqueue.js TABLE COLUMN CONTEXT, with DATABASE_URL and REDIS_URL set.
// A job holds names and a range of primary keys. Secrets stay with the workers.
import { Queue } from 'bullmq'
import { splitRanges } from 'everseal/db'
import { connection, QUEUE } from './queue.js'

const [table, column, context] = process.argv.slice(2)
const rowsPerRange = Number(process.env.ROWS_PER_JOB ?? 10_000)
const ranges = await splitRanges({ db: process.env.DATABASE_URL, table, column, rowsPerRange })

const queue = new Queue(QUEUE, { connection })
const opts = { attempts: 5, backoff: { type: 'exponential', delay: 1000 } }
await queue.addBulk(
  ranges.map((range) => ({ name: 'range', data: { table, column, context, range }, opts })),
)
await queue.close()
await connection.quit()
console.log(`Queued ${ranges.length} jobs.`)
