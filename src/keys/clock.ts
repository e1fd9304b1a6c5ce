// Ages that neither a clock set back nor a suspended machine can make look young.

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
