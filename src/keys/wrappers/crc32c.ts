// The checksum by which Google Cloud KMS notices damage in transit.

const REVERSED_POLYNOMIAL = 0x82f63b78

/** It is given keys, so it has no table and does not branch on them. */
export function crc32c(bytes: Uint8Array): number {
  let crc = ~0
  for (const byte of bytes) {
    crc ^= byte
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (REVERSED_POLYNOMIAL & -(crc & 1))
  }
  return ~crc >>> 0
}
