import { Redis } from 'ioredis'

export const QUEUE = process.env.QUEUE ?? 'everseal-migrate'
export const connection = new Redis(process.env.REDIS_URL, { maxRetriesPerRequest: null })
