// An envelope's fields, as SUITES.md lays them out.
import { inspect, suites } from 'everseal'

const SHOWN_BYTES = 128

/** `inspect` has already checked the text, so it needs only decoding. */
function toBytes(text) {
  const tidy = text.replace(/\s|^\s*(\\x|0x)/gi, '')
  if (!tidy.startsWith('EVSL'))
    return Uint8Array.from(tidy.match(/../g), (pair) => Number.parseInt(pair, 16))
  return Uint8Array.from(atob(tidy.replaceAll('-', '+').replaceAll('_', '/')), (unit) =>
    unit.charCodeAt(0),
  )
}

function toHex(bytes) {
  const shown = Array.from(bytes.subarray(0, SHOWN_BYTES), (byte) =>
    byte.toString(16).padStart(2, '0'),
  )
  return (
    shown.join(' ') + (bytes.length > SHOWN_BYTES ? ` … ${bytes.length - SHOWN_BYTES} more` : '')
  )
}

/** Rows of offset, name, bytes and meaning. Throws for what is not an envelope. */
export function layOut(text) {
  const info = inspect(text)
  const suite = suites.find(({ id }) => id === info.suite)
  const bytes = toBytes(text)
  const rows = []
  let offset = 0

  function field(name, length, meaning) {
    if (length > 0)
      rows.push([offset, name, toHex(bytes.subarray(offset, offset + length)), meaning])
    offset += length
  }

  function prefixed(name, size, meaning) {
    const length = bytes.subarray(offset, offset + size).reduce((sum, byte) => sum * 256 + byte)
    field(`${name} length`, size, length)
    field(name, length, meaning)
  }

  const flags = [
    info.type,
    info.stream && 'a stream',
    info.padded && 'padded',
    info.metadata && 'with metadata',
  ]
  const cost = Object.entries(info.cost ?? {}).map(([name, value]) => `${name} ${value}`)
  field('magic', 3, 'EVSL in base64')
  field('flags', 1, flags.filter(Boolean).join(', '))
  field('suite', 1, info.suiteName ?? "an application's own")
  prefixed('key id', 1, info.keyId)
  prefixed(
    'params',
    2,
    info.cost ? `${cost.join(', ')}, then the salt` : 'the root, for the private key',
  )
  field('epoch', 8, 'selects the data key')
  field('key check', 16, 'tells a wrong key from damaged data')
  if (info.metadata) prefixed('metadata', 2, JSON.stringify(info.metadata))

  if (info.stream) {
    field('stream salt', 16, 'random')
    field('chunks', bytes.length - offset, 'each with its own tag')
  } else if (suite?.deterministic) {
    field('tag', 16, 'serves as the nonce too')
    field('ciphertext', bytes.length - offset, 'the value')
  } else {
    field('nonce', 12, 'random')
    field(
      'ciphertext',
      bytes.length - offset - (suite?.tagLength ?? 0),
      suite ? 'the value' : 'the value, then the tag',
    )
    field('tag', bytes.length - offset, 'authenticates all of the above, and the context')
  }
  return rows
}
