// What we read for MongoDB and Mongoose: BSON, the keys of ranges, and regular expressions.
import { deepStrictEqual, ok, strictEqual } from 'node:assert/strict'
import { Binary, BSON, Decimal128, Double, Long, MinKey, ObjectId, Timestamp } from 'mongodb'
import { it } from 'vitest'
import { defineColumns } from '../../src/jobs/index.js'
import { collationOf } from '../../src/orm/collation.js'
import { TableGuard } from '../../src/orm/guard.js'
import { matching } from '../../src/orm/mongoose/patterns.js'
import { Element, TYPE } from '../../src/stores/mongodb/element.js'
import { boundIn, keyOf, Values } from '../../src/stores/mongodb/values.js'
import { runSync } from '../../src/task.js'
import { keyring, times } from '../db/support.js'
import { always, fuzz, mutateBytes, mutateText } from './mutate.js'

const values = new Values({ objectId: new ObjectId(), long: Long.ZERO, binary: new Binary() })
const textOf = ({ below, pick }, letters) => times(below(5), () => pick(letters)).join('')

function anyValue(random, depth = 3) {
  const { below, pick, bytes } = random
  const some = (make) => times(depth > 0 ? below(4) : 0, make)
  return pick([
    () => textOf(random, [...'a"\\\0é$.', '🔐']),
    () => pick([null, true, false, new MinKey(), /a\/b/im, new Date(below(2e9) * 997)]),
    () => bytes(4).readInt32LE(),
    () => new Double(pick([-0, 1, 0.1, 1e300, Infinity])),
    () => Long.fromBigInt(bytes(8).readBigInt64LE()),
    () => new Decimal128(bytes(16)),
    () => new Timestamp(bytes(8).readBigUInt64LE()),
    () => new ObjectId(bytes(12)),
    () => new Binary(bytes(pick([0, 3, 16])), pick([0, 2, 4, 128])),
    () => some(() => anyValue(random, depth - 1)),
    () => new Map(some(() => [textOf(random, [...'21a.$é']), anyValue(random, depth - 1)])),
  ])()
}

const bsonOf = (value) => Buffer.from(BSON.serialize({ _id: value }))
const idOf = (bytes) => new Element(TYPE.object, bytes).get('_id')

it('a value goes back to the server as the very same bytes, also by way of its key', () =>
  always(
    'bson',
    3000,
    (random) => bsonOf(anyValue(random)),
    (bytes) => {
      const id = idOf(bytes)
      JSON.parse(id.json)
      deepStrictEqual(bsonOf(values.of(boundIn(keyOf(id)))), bytes)
    },
  ))

it("a range's damaged key is refused, or stands for some value", () =>
  fuzz(
    'range keys',
    3000,
    (random) => {
      const id = idOf(bsonOf(anyValue(random)))
      return random.below(2)
        ? mutateText(random, keyOf(id)[0])
        : `BSON("${mutateBytes(random, id.exact).toString('hex')}")`
    },
    (key) => ok(values.of(boundIn([key])) !== undefined),
  ))

it('a regular expression is refused, or matches what it would in MongoDB', () => {
  const field = defineColumns(keyring, { t: { c: { filter: { maxRows: 1 } } } }).t.c
  const facts = () => ({ family: 'mongodb', primaryKey: [], sqlTypeOf() {} })
  const [column] = new TableGuard(
    [{ holder: 'c', name: 'c', title: 'c', field }],
    () => ({}),
    facts,
  ).encrypted
  const PIECES = [...'aAb%_é.\n^$', '.*', '\\.', '\\$', '\\\\', '\\n', '\\x41', '+', '[a]']
  /** PCRE's dots and anchors know only the line feed, and treat a last one apart. */
  const asJavaScript = (source, flags) =>
    source.replace(/\\.|\[a]|[.^$]/gs, (token) => {
      if (token === '.') return flags.includes('s') ? '[^]' : '[^\\n]'
      if (token === '^') return flags.includes('m') ? '(?:^|(?<=\\n)(?=[^]))' : '^'
      if (token === '$') return flags.includes('m') ? '(?=\\n|$)' : '(?=\\n?$)'
      return token
    })
  return fuzz(
    'patterns',
    3000,
    (random) => [
      `${random.pick(['', '^'])}${textOf(random, PIECES)}${random.pick(['', '$'])}`,
      random.pick(['', 'i', 's', 'm', 'im', 'ms', 'x']),
      times(4, () => textOf(random, [...'aAb%_É.$\\\n\n'])),
    ],
    ([source, flags, texts]) => {
      const { test, pattern } = matching(column, source, flags)
      const { fold } = runSync(collationOf({ family: 'mongodb', casing: pattern.casing }))
      const wanted = RegExp(asJavaScript(source, flags), flags.includes('i') ? 'iu' : 'u')
      for (const text of texts)
        strictEqual(test(text, fold), wanted.test(text), JSON.stringify(text))
    },
  )
})
