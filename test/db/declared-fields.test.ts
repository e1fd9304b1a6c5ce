import { inspect as show } from 'node:util'
import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { readPaths } from '../../src/columns/document.js'
import { parseJson, parseNumber } from '../../src/exact.js'
import { createKeyring, generateKey, inspect } from '../../src/index.js'
import { createBlindIndex, createField, defineColumns } from '../../src/jobs/index.js'
import { findLeaves } from '../../src/jobs/shared/pieces.js'
import { legacyReader } from '../../src/legacy/index.js'
import { bytesOf, fails, rejects, SEED } from '../support/helpers.js'
import { readerOf, typical } from '../support/legacy.js'

const keyring = createKeyring({ keys: [generateKey(), generateKey()] })
const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
const column = (definition) => defineColumns(keyring, { t: { c: definition } }).t.c

describe('a declaration', () => {
  it('gives the fields and indexes that would be made by hand', () => {
    const { users } = defineColumns(keyring, {
      users: {
        ssn: { bindRow: true },
        email: { deterministic: true, label: 'people.email' },
        phone: {
          indexes: {
            phone_index: { normalize: 'digits' },
            old: { label: 'users.phone', bytes: 4 },
          },
        },
      },
    })
    expect(
      createField(keyring, 'users.ssn', { bindRow: true }).decryptSync(
        users.ssn.encryptSync('x', 7),
        7,
      ),
    ).toBe('x')
    expect(users.email.tokens('x')).toEqual(
      createField(keyring, 'people.email', { deterministic: true }).tokens('x'),
    )
    expect(users.phone.indexes.phone_index.tokens('1-2')).toEqual(
      createBlindIndex(keyring, 'users.phone_index').tokens('12'),
    )
    expect(users.phone.indexes.old.token('1')).toBe(
      createBlindIndex(keyring, 'users.phone', { bytes: 4 }).token('1'),
    )
  })

  it('gives a column its own readers, and no other column', () => {
    const cloak = typical('47ng-cloak')
    const { t } = defineColumns(keyring, { t: { a: { legacy: [readerOf(cloak)] }, b: {} } })
    expect(t.a.decryptSync(cloak.blob)).toBe(cloak.value)
    fails(() => t.b.decryptSync(cloak.blob), 'NOT_AN_ENVELOPE')
    fails(() => keyring.decryptSync(cloak.blob), 'NOT_AN_ENVELOPE')
  })

  it('shows nothing secret', () => {
    const columns = defineColumns(keyring, { t: { c: { indexes: { i: {} } } } })
    expect(show(columns, { depth: null, showHidden: true })).not.toMatch(/evsk|Uint8Array/)
  })

  it.each([
    [{ bindrow: true }, /"t.c".*unknown property "bindrow"/],
    [{ type: 'string' }, /type must be one of/],
    [{ type: 'json', deterministic: true }, /Equal JSON values/],
    [{ deterministic: true, bindRow: true }, /neither bindRow/],
    [{ indexes: { c: {} } }, /declared twice/],
    [{ type: 'bytes', indexes: { i: { normalize: 'trim' } } }, /takes no normalize/],
    [{ indexes: { i: { normalise: 'trim' } } }, /indexes.i has an unknown/],
    [{ legacy: ['plaintext'] }, /legacy\[0\]/],
    [{ paths: [] }, /at least one/],
    [{ paths: ['a[0].b'] }, /paths\[0\]/],
    [{ paths: ['$.a'] }, /paths\[0\]/],
    [{ paths: ['a..b'] }, /paths\[0\]/],
    [{ paths: ['a.*', 'a.b.c'] }, /inside another/],
    [{ paths: ['a'], indexes: { i: {} } }, /takes no indexes/],
    [true, /plain object/],
  ])(
    'refuses %j',
    (definition, message) => void fails(() => column(definition), 'INVALID_ARGUMENT', message),
  )

  it.each([{}, { t: {} }, undefined])('refuses to declare nothing (%#)', (tables) => {
    fails(() => defineColumns(keyring, tables), 'INVALID_ARGUMENT', /at least/)
  })
})

it('names its label when a read fails, and keeps the code and the cause', async () => {
  const outage = new Error('outage')
  const stored = createField(keyring, 'other').encryptSync('x')
  fails(() => createField(keyring, 'users.ssn').decryptSync(stored), 'AUTH_FAILED', /"users.ssn"/)
  const remote = createField(
    createKeyring({ resolveKey: () => Promise.reject(outage) }),
    'users.ssn',
  )
  expect((await rejects(remote.decrypt(stored), 'UNKNOWN_KEY', /"users.ssn"/)).cause).toBe(outage)
})

describe('a type', () => {
  const at = (text) => new Date(text)

  it.each([
    ['integer', '5', 5],
    ['integer', '-007', -7],
    ['integer', 5n, 5],
    ['number', '1.50', 1.5],
    ['number', '1e+21', 1e21],
    ['number', '-Infinity', Number.NEGATIVE_INFINITY],
    ['boolean', 't', true],
    ['boolean', 'FALSE', false],
    ['boolean', 0, false],
    ['date', '1990-05-17', at('1990-05-17T00:00:00Z')],
    ['date', '0099-05-17 10:20', at('0099-05-17T10:20:00Z')],
    ['date', '2020-02-29 10:20:30.5+05:30', at('2020-02-29T04:50:30.500Z')],
    ['date', '1900-01-01 00:00:00-00:19:32', at('1900-01-01T00:19:32Z')],
    ['date', '2020-02-29T10:20:30.123456Z', at('2020-02-29T10:20:30.123Z')],
    ['json', '{"a":[1,"2"]}', { a: [1, '2'] }],
    ['json', '"5"', '5'],
    ['text', bytesOf('é'), 'é'],
    [undefined, bytesOf('é'), 'é'],
    ['bytes', 'é', bytesOf('é')],
  ])('%s reads the plaintext %s', (type, stored, value) => {
    const field = column({ type, legacy })
    expect(field.decryptSync(stored)).toEqual(value)
    expect(keyring.decryptSync(field.encryptSync(value), { context: 't.c' })).toEqual(value)
  })

  it.each([
    ['integer', ['', ' 5', '5.5', '0x10', '1e3', '9007199254740993']],
    ['number', ['', '1,5', '.', '1e999', 'private']],
    ['boolean', ['', 'yes', '2']],
    [
      'date',
      ['', '2021-02-29', '2020-01-01 24:00', '05/17/1990', '0000-00-00', '1700000000', 'infinity'],
    ],
    ['json', ['', '{private']],
    [undefined, [Uint8Array.of(0xff)]],
  ])('%s refuses what it would have to guess', (type, texts) => {
    for (const text of texts) {
      const { message } = fails(
        () => column({ type, legacy }).decryptSync(text),
        'MALFORMED',
        /"t.c".*declared type/,
      )
      expect(message).not.toContain('private')
    }
  })

  it.each([
    ['integer', ['5', 1.5, 5n]],
    ['number', ['5']],
    ['boolean', [1]],
    ['date', ['2020-01-01', new Date(Number.NaN)]],
    ['json', [{ at: new Date() }, [undefined], Number.NaN, new Map()]],
    ['text', [5]],
    ['bytes', ['x']],
  ])('%s takes no other value', (type, values) => {
    for (const value of values)
      fails(() => column({ type }).encryptSync(value), 'INVALID_ARGUMENT', /"t.c" takes/)
  })

  it('reads an envelope that was sealed as text before the type was declared', () => {
    expect(column({ type: 'integer' }).decryptSync(column({}).encryptSync('5'))).toBe(5)
    expect(column({ type: 'json' }).decryptSync(column({ type: 'json' }).encryptSync('5'))).toBe(
      '5',
    )
  })

  it.each([
    ['integer', 5, '5'],
    ['number', 0.5, '0.5'],
    ['boolean', true, 'true'],
    ['date', at('1990-05-17'), '1990-05-17'],
    ['date', at('1990-05-17T01:00Z'), '1990-05-17T01:00:00.000Z'],
  ])('%s is searched by its one spelling', (type, value, text) => {
    const field = column({ type, deterministic: true, indexes: { i: {} } })
    expect(field.tokens(value)).toEqual(column({ deterministic: true }).tokens(text))
    expect(field.decryptSync(field.encryptSync(value))).toEqual(value)
    expect(field.indexes.i.token(value)).toBe(createBlindIndex(keyring, 't.i').token(text))
    fails(() => field.indexes.i.tokens(text), 'INVALID_ARGUMENT')
  })
})

describe('a document', () => {
  const paths = ['smtp.password', 'tokens.*.secret']
  const field = column({ paths, bindRow: true })
  const document = {
    smtp: { host: 'mail', password: 'private' },
    tokens: [{ secret: { pin: 1 } }, { secret: null }, { name: 'none' }, { secret: 7 }],
    at: new Date(0),
  }

  it('has its named leaves sealed, each bound to its path, and the rest left alone', async () => {
    const before = structuredClone(document)
    const stored = await field.encrypt(document, 9)
    expect(document).toEqual(before)
    expect([stored.smtp.host, stored.tokens.slice(1, 3), stored.at]).toEqual([
      'mail',
      document.tokens.slice(1, 3),
      document.at,
    ])
    expect(
      keyring.decryptSync(stored.smtp.password, { context: ['t.c', 9, '/smtp/password'] }),
    ).toBe('private')
    expect(inspect(stored.tokens[3].secret).type).toBe('value')
    expect(field.decryptSync(stored, 9)).toEqual(document)
    expect((await field.decrypt(JSON.stringify(stored), 9)).tokens).toEqual(document.tokens)

    fails(() => field.decryptSync(stored, 8), 'AUTH_FAILED', /"t.c"/)
    fails(
      () => field.decryptSync({ ...stored, tokens: stored.tokens.toReversed() }, 9),
      'AUTH_FAILED',
    )
  })

  it('escapes names in the path, and keeps one called __proto__', () => {
    const any = column({ paths: ['*'] })
    const odd = JSON.parse('{"a/b~": "x", "__proto__": "y"}')
    const stored = any.encryptSync(odd)
    expect(keyring.decryptSync(stored['a/b~'], { context: ['t.c', '/a~1b~0'] })).toBe('x')
    expect(JSON.stringify(stored)).not.toMatch(/"y"/)
    expect(JSON.stringify(any.decryptSync(stored))).toBe(JSON.stringify(odd))
  })

  it('reads plain leaves only with a reader for them', () => {
    expect(column({ paths, legacy }).decryptSync(document)).toEqual(document)
    for (const plain of [{ smtp: { password: 'x' } }, { smtp: { password: 5 } }])
      fails(() => field.decryptSync(plain, 9), 'NOT_AN_ENVELOPE')
  })

  it.each([
    [JSON.stringify(document), /not JSON text/],
    [{ smtp: JSON.stringify(document.smtp) }, /JSON text/],
    [{ smtp: [document.smtp] }, /array/],
    [{ 'smtp.password': 'private' }, /spells a path/],
    [
      {
        smtp: new (class {
          password = 'private'
        })(),
      },
      /class instance/,
    ],
    [{ smtp: { toJSON: () => document.smtp } }, /class instance/],
    [{ smtp: { password: new Date() } }, /takes JSON/],
  ])('refuses what its paths would miss (%#)', (value, message) => {
    fails(() => field.encryptSync(value, 9), 'INVALID_ARGUMENT', message)
  })

  it('has the same leaves in its text as in its objects', () => {
    const { node } = fc.letrec((tie) => ({
      node: fc.oneof(
        { depthSize: 'small' },
        fc.oneof(
          fc.constant(null),
          fc.boolean(),
          fc.integer(),
          fc.constantFrom(-1.5e-7, '', 'é"\\', ',:]}'),
        ),
        fc.array(tie('node'), { maxLength: 3 }),
        fc.dictionary(fc.constantFrom('a', '0', '"', '{', '~/'), tie('node'), {
          noNullPrototype: true,
        }),
      ),
    }))
    const patterns = ['*.0', '0.1', '1.*']
    const [root, sealer] = [readPaths(patterns, 'paths'), column({ paths: patterns })]
    const check = (items, indent) => {
      const text = JSON.stringify(items, null, indent)
      const sealed = JSON.stringify(sealer.encryptSync(items), null, indent)
      const blank = (json) =>
        findLeaves(json, root).reduceRight(
          (rest, { start, end, pointer }) => rest.slice(0, start) + pointer + rest.slice(end),
          json,
        )
      expect(blank(sealed)).toBe(blank(text))
      expect(findLeaves(sealed, root).every(({ start }) => sealed.startsWith('"EVSL', start))).toBe(
        true,
      )
    }
    fc.assert(fc.property(fc.array(node, { maxLength: 3 }), fc.constantFrom(0, 2), check), {
      seed: SEED,
      numRuns: 300,
    })
  })
})

it.each([
  ['987654321.12345612', false],
  ['0.10000000000000001', false],
  ['9.999999999999999e+22', false],
  ['987654321.1234561', true],
  ['0.30000000000000004', true],
  ['1.500e3', true],
  ['-0.00', true],
])('knows whether a number has all the digits of %s', (text, isExact) => {
  expect([parseNumber(text).isExact, parseJson(`[${text}]`).isExact]).toEqual([isExact, isExact])
})
