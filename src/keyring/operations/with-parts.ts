// Shows the legacy readers a stored value together with the parts that are kept beside it.
import type { Stored } from '../../envelope/stored.js'
import { EversealError } from '../../errors.js'
import type { ClaimBlob, Claims, LegacyParts } from '../legacy-hook.js'

function either(first: Claims, second: Claims): Claims {
  return {
    ...first,
    *open(tools) {
      try {
        return yield* first.open(tools)
      } catch (error) {
        if (!(error instanceof EversealError) || error.code !== 'AUTH_FAILED') throw error
        return yield* second.open(tools)
      }
    },
  }
}

/** The readers get `{ value, ...parts }`. Without its parts, a value could be read wrongly. */
export function withParts(
  legacy: ClaimBlob | undefined,
  parts: LegacyParts | undefined,
): ClaimBlob | undefined {
  if (parts === undefined) return legacy
  return (value, nearMisses) => {
    const claims = legacy?.({ value, ...parts }, nearMisses)
    // Writers such as attr_encrypted store an empty value as it is, beside the IV of an earlier one.
    const alone = (value as Stored).length === 0 ? legacy?.(value) : undefined
    if (claims && alone) return either(claims, alone)
    nearMisses?.push(
      `No legacy reader takes it with its parts (${Object.keys(parts).join(', ')}). Check that they have the names that its reader knows, or add a functionReader().`,
    )
    return claims ?? alone
  }
}
