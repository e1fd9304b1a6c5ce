// For the formats whose blobs have a time limit.
import { EversealError } from '../../errors.js'

export const CLOCK_SKEW_SECONDS = 60

export function expired(format: string, option: string): EversealError {
  const message = `The input is authentic "${format}", but outside its time limit. Drop "${option}" to read it.`
  return new EversealError('AUTH_FAILED', message)
}
