// A store's clock, and ages that neither a clock set back nor a suspended machine can make look young.
import type { StoreRequest } from './stores/store.js'

/** Holds the `Clock` of a store that has one. Registered, to work across the two builds. */
export const CLOCK = Symbol.for('everseal.store.clock')

/** Gives milliseconds since 1970. */
export type Clock = (request: StoreRequest) => Promise<number>

export interface Moment {
  readonly wall: number
  readonly steady: number
}

export function now(): Moment {
  return { wall: Date.now(), steady: performance.now() }
}

export function ageOf({ wall, steady }: Moment): number {
  return Math.max(Date.now() - wall, performance.now() - steady)
}
