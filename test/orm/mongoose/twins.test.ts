import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { generateKey } from '../../../src/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../../src/keys/index.js'
import { before, expectRefusal, keyring, PLAIN } from '../support.js'
import { MOVES, READS, REFUSED, SEARCHES, SEARCHING_WRITES, WRITES } from './queries.js'
import { declare, modelsOf, openSide, SECRET, seen, textOf, USERS } from './twins.js'
import { connect, SETUPS } from './versions.js'

const tenants = createTenants({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })
for (const id of ['acme', 'zeta']) await tenants.create(id)
const bound = declare((path) => ({ tenant: 'org', bindRow: path !== 'tags.*' }), keyring, {
  tenants,
})
const reading = (write?) => declare(() => ({ legacy: [PLAIN], write }))

/** The declaration that runs, and that which wrote the documents with odd ids. Plain ones have no writer. */
const STAGES = {
  'during a rotation': [declare(), declare(undefined, before)],
  'with bindRow and tenants': [bound, bound],
  'while plaintext is written': [reading('legacy'), undefined],
  'while plaintext is read': [reading(), undefined],
}

if (SETUPS.length === 0) test.skip('Mongoose needs a server')
for (const setup of SETUPS) {
  describe.each(Object.entries(STAGES))(`Mongoose ${setup.version} %s`, (_, [columns, earlier]) => {
    let [ours, twin, other, Earlier] = []
    beforeAll(async () => {
      ;[ours, twin] = [await openSide(setup, columns), await openSide(setup)]
      other = await connect(setup, ours.database)
      Earlier = modelsOf(other, earlier).User
      for (const { Team } of [ours, twin])
        await Team.create([
          { _id: 1, lead: 1 },
          { _id: 2, lead: 4 },
        ])
    })
    afterAll(() => Promise.all([ours.close(), twin.close(), other.disconnect()]))

    async function fill() {
      for (const { User } of [ours, twin]) await User.deleteMany({})
      await twin.User.insertMany(USERS)
      await Earlier.insertMany(USERS.filter(({ _id }) => _id % 2))
      await ours.User.insertMany(USERS.filter(({ _id }) => _id % 2 === 0))
      ours.sent.length = 0
    }

    /** A stale or missing token would find other documents. */
    async function expectSameSearches() {
      for (const path of ['email', 'profile.ssn', 'cards.number', 'tags', 'admin', 'born']) {
        const old = USERS.flatMap((user) =>
          path.split('.').reduce((all, name) => all.flatMap((one) => one?.[name] ?? []), [user]),
        )
        for (const value of new Set([...old, ...(await twin.User.distinct(path))])) {
          const count = ({ User }) => User.countDocuments({ org: ['acme', 'zeta'], [path]: value })
          expect(await count(ours), `${path} ${value}`).toBe(await count(twin))
        }
      }
    }

    function same(title, cases, isWrite = false) {
      test.each(Object.entries(cases))(`${title}: %s`, async (_, query) => {
        await fill()
        const wanted = seen(await query(twin))
        expect(seen(await query(ours))).toEqual(wanted)
        if (isWrite) {
          expect(seen(await READS['all, lean'](ours))).toEqual(seen(await READS['all, lean'](twin)))
          await expectSameSearches()
        }
        if (earlier) expect(textOf(ours.sent)).not.toMatch(SECRET)
      })
    }
    function refused(title, cases, message) {
      test.each(Object.entries(cases))(`${title}: %s`, async (_, query) => {
        await fill()
        await expectRefusal(() => query(ours), message, SECRET)
        expect(ours.sent).toEqual([])
      })
    }

    same('reads', READS)
    same('searches', SEARCHES)
    same('writes', { ...WRITES, ...SEARCHING_WRITES }, true)
    refused('refuses', REFUSED, /encrypted|blind index|needs an object/)
    const {
      'a search after a lookup': joined,
      'a search after a projection': projected,
      ...apart
    } = MOVES
    if (columns === bound) refused('refuses', apart, /tenant|beside it/)
    same('moves', columns === bound ? { joined, projected } : MOVES)

    test.runIf(columns === STAGES['while plaintext is written'][0])(
      'what is stored is what a version without the plugin reads',
      async () => {
        await fill()
        const values = (await Earlier.find().sort('_id').lean()).map(seen)
        expect(values).toMatchObject(seen(await READS['all, lean'](twin)))
      },
    )
  })
}
