// From a schema, which is plain JSON, to its declaration. The test passes the source, and its child the build.
export const LEGACY_KEY = Buffer.alloc(32, 7)

const NORMALISERS = { lastFour: (text) => [...text].slice(-4).join('') }

const mapValues = (object, map) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, map(value)]))

/** Without `hasReaders`, its fields take nothing but envelopes under `keys`. */
export function declare({ createKeyring, defineColumns, legacyReader }, schema, keys, hasReaders) {
  const toIndex = (index) => ({
    ...index,
    normalize: NORMALISERS[index.normalize] ?? index.normalize,
  })
  function toColumn({ options }) {
    const plaintext = options.type === 'bytes' ? 'bytes' : 'text'
    const legacy = hasReaders ? [legacyReader('47ng-cloak', { secret: LEGACY_KEY, plaintext })] : []
    return { ...options, legacy, indexes: options.indexes && mapValues(options.indexes, toIndex) }
  }
  const legacy = hasReaders ? [legacyReader('plaintext', { allowUnauthenticated: true })] : []
  return defineColumns(
    createKeyring({ keys, legacy }),
    mapValues(schema, ({ columns }) => mapValues(columns, toColumn)),
  )
}
