import { expect, it, vi } from 'vitest'
import { createTenants, defineKeyset } from '../../src/keys/index.js'
import { closing, create, freezeFor, newSource, open, service } from './support.js'

const works = (call) => {
  try {
    call()
    return true
  } catch {
    return false
  }
}

/** Also holds `canRead` and `canWrite` to what the keyring then does. */
function summary(keyset, stored) {
  const { status, canRead, canWrite, errorCode } = keyset.health()
  expect(works(() => keyset.keyring.decryptSync(stored))).toBe(canRead)
  expect(works(() => keyset.keyring.encryptSync('x'))).toBe(canWrite)
  return [status, canRead && 'reads', canWrite && 'writes', errorCode].filter(Boolean).join(' ')
}

async function running(more) {
  const source = newSource(more)
  const keyset = await create(source)
  const stored = keyset.keyring.encryptSync('x')
  const now = () => summary(keyset, stored)
  const refreshed = () => keyset.refresh().then(now, now)
  return { ...source, source, keyset, now, refreshed }
}

it('follows a keyset from its definition to its closing, and calls nothing', async () => {
  const source = newSource()
  const keyset = closing(defineKeyset(source))
  expect(keyset.health()).toEqual({ status: 'not-open', canRead: false, canWrite: false })
  expect(source.store.read).not.toHaveBeenCalled()
  await keyset.ready().catch(() => {})
  expect(summary(keyset)).toBe('not-open UNKNOWN_KEY')
  const stored = (await create(source)).keyring.encryptSync('x')
  await keyset.ready()
  expect(summary(keyset, stored)).toBe('fresh reads writes')
  keyset.keyring.destroy()
  expect(summary(keyset, stored)).toBe('closed INVALID_ARGUMENT')
})

it.each([
  [{}, 'overdue reads writes'],
  [{ maxStaleMs: 120_000 }, 'overdue'],
  [{ refreshMs: false }, 'fresh reads writes'],
])('judges a process that was frozen, with %o', async (more, expected) => {
  const { keyset, store, now, refreshed } = await running(more)
  store.read.mockClear()
  freezeFor(600_000)
  expect(keyset.health().ageMs).toBeGreaterThanOrEqual(600_000)
  expect(store.read).not.toHaveBeenCalled()
  expect(now()).toBe(expected)
  expect(await refreshed()).toBe('fresh reads writes')
})

it('becomes overdue while refreshes fail in the background, and recovers', async () => {
  vi.useFakeTimers()
  const { store, now } = await running({ maxStaleMs: 120_000 })
  const read = store.read.getMockImplementation()
  store.read.mockRejectedValue(new Error('postgres://user:password@host'))
  const after = (ms) => vi.advanceTimersByTimeAsync(ms).then(now)
  expect(await after(61_000)).toBe('fresh reads writes KEY_SERVICE_ERROR')
  expect(await after(30_000)).toBe('overdue reads writes KEY_SERVICE_ERROR')
  expect(await after(30_000)).toBe('overdue KEY_SERVICE_ERROR')
  store.read.mockImplementation(read)
  expect(await after(15_000)).toBe('fresh reads writes')
})

it('is rolled back until the store is mended, even through an outage', async () => {
  const { keyset, store, refreshed } = await running()
  const first = store.text
  const id = await keyset.add()
  store.text = first
  expect(await refreshed()).toBe('rolled-back reads writes AUTH_FAILED')
  await keyset.restore(keyset.export())
  await keyset.promote(id, { force: true })
  store.text = first
  expect(await refreshed()).toBe('rolled-back reads AUTH_FAILED')
  store.read.mockRejectedValueOnce(new Error('down'))
  expect(await refreshed()).toBe('rolled-back reads KEY_SERVICE_ERROR')
  store.text = undefined
  expect(await refreshed()).toBe('rolled-back reads UNKNOWN_KEY')
  await keyset.restore(keyset.export())
  expect(await refreshed()).toBe('fresh reads writes')
})

it('takes a later revision of another history for a rollback, but not a rewrap', async () => {
  const { keyset, store, source, refreshed } = await running()
  const first = store.text
  await keyset.add()
  store.text = first
  const other = await open(source)
  await other.add()
  await other.add()
  expect(await refreshed()).toBe('rolled-back reads writes AUTH_FAILED')

  const second = await running()
  await (await open(second.source)).rewrap([service('another')])
  expect(await second.refreshed()).toBe('fresh reads writes UNKNOWN_KEY')
})

it('is closed as soon as its tenant is shredded', async () => {
  const tenants = createTenants(newSource())
  await tenants.create('acme')
  const keyset = closing(await tenants.keyset('acme'))
  expect(keyset.health().status).toBe('fresh')
  await tenants.shred('acme')
  expect(summary(keyset)).toBe('closed SHREDDED')
})
