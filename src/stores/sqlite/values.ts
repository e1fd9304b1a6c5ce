// How values are compared in SQLite, where a column's type is only a leaning.
import { type Condition, quoted } from '../dialect.js'
import { INTEGER, NUMBER, type Wanted, wantedBytes, withBooleansAsDigits } from '../where.js'

export interface Typed {
  readonly name: string
  readonly declared: string
}

/** Such a column keeps text and numbers apart. Any other turns one into the other. */
export const isUntyped = (declared: string): boolean => /^(|.*BLOB.*|ANY)$/i.test(declared)

function asInteger(given: string): bigint | undefined {
  const text = withBooleansAsDigits(given)
  const value = INTEGER.test(text) ? BigInt(text) : undefined
  return value !== undefined && BigInt.asIntN(64, value) === value ? value : undefined
}

function asNumber(text: string): bigint | number | undefined {
  return asInteger(text) ?? (NUMBER.test(text) ? Number(text) : undefined)
}

/** All that the value could be stored as. */
function spellingsOf({ declared }: Typed, value: Wanted): unknown[] {
  const isBinary = isUntyped(declared) || /BINARY|UUID/i.test(declared)
  if (typeof value !== 'string') return isBinary ? [value] : []
  if (/INT|BOOL/i.test(declared)) return [asInteger(value)]
  if (/REAL|FLOA|DOUB|DEC|NUM(ERIC|BER)/i.test(declared)) return [asNumber(value)]
  return [
    value,
    isBinary ? wantedBytes(value) : undefined,
    isUntyped(declared) ? asNumber(value) : undefined,
  ]
}

export function match(column: Typed, value: Wanted): Condition | undefined {
  const spellings = spellingsOf(column, value).filter((one) => one !== undefined)
  if (spellings.length === 0) return undefined
  return (add) => `t.${quoted(column.name)} IN (${spellings.map((one) => add(one)).join(', ')})`
}
