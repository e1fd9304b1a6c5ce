// Evidence is counted in bytes of readable text. This is what luck takes from it.

/** Two in five random bytes pass for text. */
const BITS_IN_A_BYTE = 1.3

/** The evidence that is used up by the freedom to pick any `picked` out of `all`. */
export function bytesToChoose(all: number, picked: number): number {
  let bits = 0
  for (let i = 0; i < Math.min(picked, all - picked); i++) bits += Math.log2((all - i) / (i + 1))
  return bits / BITS_IN_A_BYTE
}
