// What everseal/db runs on Node: index.ts, whose types it has, with the jobs and the databases'
// stores loaded at the first call. An application needs only its columns.
import { isRecord } from '../arguments.js'
import type * as Jobs from './index.js'

export * from '../columns/index.js'

type Job = Exclude<keyof typeof Jobs, keyof typeof import('../columns/index.js')>

let jobs: Record<Job, (options: never) => Promise<unknown>> | undefined

async function run(job: Job, options: unknown): Promise<unknown> {
  // The caller may change its object while the jobs load, say for the next range.
  const given = isRecord(options) ? { ...options } : options
  jobs ??= await import('./index.js')
  return jobs[job](given as never)
}

export const migrate = (options: unknown): Promise<unknown> => run('migrate', options)
export const plan = (options: unknown): Promise<unknown> => run('plan', options)
export const rotate = (options: unknown): Promise<unknown> => run('rotate', options)
export const rotateTenants = (options: unknown): Promise<unknown> => run('rotateTenants', options)
export const scan = (options: unknown): Promise<unknown> => run('scan', options)
export const splitRanges = (options: unknown): Promise<unknown> => run('splitRanges', options)
export const undo = (options: unknown): Promise<unknown> => run('undo', options)
