// Seeded ways to spell an envelope, and to hide it inside a cell.
import fc from 'fast-check'

const latin1 = (text) => Buffer.from(text, 'latin1')
const escaped = (text, spell) => text.replace(/./gs, (one) => spell(one.charCodeAt(0)))

const alphabet = fc.constantFrom(
  (bytes) => bytes.toString('base64url'),
  (bytes) => bytes.toString('base64'),
  (bytes) => bytes.toString('base64').replaceAll('=', ''),
  (bytes) => bytes.toString('hex'),
  (bytes) => `0x${bytes.toString('hex').toUpperCase()}`,
  (bytes) => `\\x${bytes.toString('hex')}`,
)

const wrapping = fc.oneof(
  fc.constant((text) => text),
  fc
    .tuple(
      fc.integer({ min: 1, max: 80 }),
      fc.constantFrom('\n', '\r\n', '\r', ' \n\t  ', '\n\v\f'),
    )
    .map(
      ([width, gap]) =>
        (text) =>
          text.match(new RegExp(`[^]{1,${width}}`, 'g')).join(gap),
    ),
)

const quoting = fc.constantFrom(
  (text) => text,
  (text) => JSON.stringify(text),
  (text) => JSON.stringify({ v: text }).replaceAll('/', '\\/').replaceAll('+', '\\u002B'),
  (text) => JSON.stringify([JSON.stringify([JSON.stringify(text)])]),
  (text) => `"${escaped(text, (code) => `\\u${code.toString(16).padStart(4, '0')}`)}"`,
  (text) => `?token=${encodeURIComponent(text)}&next=1`,
  (text) => `<v>${text.replace(/[+\r\n]/g, (one) => `&#x${one.charCodeAt(0).toString(16)};`)}</v>`,
)

const encodingAgain = fc.oneof(
  { weight: 3, arbitrary: fc.constant((text) => text) },
  {
    weight: 1,
    arbitrary: fc.tuple(alphabet, wrapping).map(
      ([spell, wrap]) =>
        (text) =>
          wrap(spell(Buffer.from(text))),
    ),
  },
)

const words = fc.oneof(
  fc.string({ maxLength: 30 }),
  fc.base64String({ maxLength: 30 }),
  fc.constantFrom('\uFEFF', 'größe ', 'EVSL', '11548', '100%', '\n'),
)
const noise = fc.uint8Array({ maxLength: 30 })

const spelt = fc.tuple(alphabet, wrapping, quoting, encodingAgain).map(
  ([spell, wrap, quote, again]) =>
    (bytes) =>
      again(quote(wrap(spell(bytes)))),
)

const listed = fc.constantFrom(
  (bytes) => JSON.stringify(bytes),
  (bytes) => JSON.stringify(new Uint8Array(bytes), null, 1),
  (bytes) => JSON.stringify(bytes.toString('latin1')),
  (bytes) => Buffer.concat([latin1('x'), bytes]).toString('base64'),
)

/** From a binary envelope to a text that holds it. */
export const inText = fc
  .tuple(words, fc.oneof({ weight: 6, arbitrary: spelt }, { weight: 1, arbitrary: listed }), words)
  .map(
    ([before, spell, after]) =>
      (envelope) =>
        before + spell(Buffer.from(envelope)) + after,
  )

/** From a binary envelope to bytes that hold it. */
export const inBytes = fc
  .tuple(
    noise,
    fc.oneof(
      fc.constant((envelope) => envelope),
      fc.tuple(inText, fc.constantFrom('utf8', 'utf16le')).map(
        ([hide, encoding]) =>
          (envelope) =>
            Buffer.from(hide(envelope), encoding),
      ),
    ),
    noise,
  )
  .map(
    ([before, hide, after]) =>
      (envelope) =>
        Buffer.concat([before, hide(envelope), after]),
  )
