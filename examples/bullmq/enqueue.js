// Usage: node enqueue.js, with DATABASE_URL, REDIS_URL and EVERSEAL_KEYS set.
// A job holds a table's name and a range of its keys. No secret goes into the queue.
import { Queue } from 'bullmq'
import { splitRanges } from 'everseal/db'
import columns from './everseal.config.js'
import { connection, QUEUE } from './queue.js'

const rowsPerRange = Number(process.env.ROWS_PER_JOB ?? 10_000)
const ranges = await splitRanges({ db: process.env.DATABASE_URL, columns, rowsPerRange })

const queue = new Queue(QUEUE, { connection })
const opts = { attempts: 5, backoff: { type: 'exponential', delay: 1000 } }
await queue.addBulk(ranges.map((range) => ({ name: 'range', data: { range }, opts })))
await queue.close()
await connection.quit()
console.log(`Queued ${ranges.length} jobs.`)
