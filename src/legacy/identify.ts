// The public face of identify/, which is loaded at the first call.
import type { Encrypted } from '../keyring/door.js'
import { catalogue } from './catalogue.js'
import type { IdentifyOptions, Match } from './identify/identify.js'

/**
 * Finds out which library wrote some stored values, by trying the secrets with each known format
 * and its common settings. The best match comes first. With no secret, it lists the formats whose
 * shape fits.
 *
 * The best match is the one that turns the most bytes into values. A match is left out if another
 * reads all of its samples and explains more of them. Once the slow key derivations have failed on
 * three samples of one shape, they are skipped for that shape.
 *
 * @throws INVALID_ARGUMENT if there are no samples, or for a bad option.
 * @example
 * const [best] = await identify(rows.map((row) => row.ssn), [oldPassword])
 * console.log(best?.format, best?.confidence, best?.warnings)
 */
export async function identify(
  samples: readonly Encrypted[],
  secrets: readonly (string | Uint8Array)[] | string | Uint8Array = [],
  options?: IdentifyOptions,
): Promise<Match[]> {
  return catalogue().identify(samples, secrets, options)
}
