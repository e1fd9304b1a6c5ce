import { afterEach, vi } from 'vitest'
import { generateKey } from '../../src/index.js'
import { createKeyset, keyWrapper, openKeyset } from '../../src/keys/index.js'

/** Each call takes a turn of the event loop, so that concurrent callers interleave. */
export function memoryStore() {
  const texts = new Map()
  return {
    texts,
    read: vi.fn(async ({ tenant }) => texts.get(tenant)),
    swap: vi.fn(async (expected, next, { tenant }) => {
      if (texts.get(tenant) !== expected) return false
      texts.set(tenant, next)
      return true
    }),
    get text() {
      return texts.get(undefined)
    },
    set text(text) {
      texts.set(undefined, text)
    },
  }
}

/** A service that ignores the context, as Azure's does, and counts its calls. */
export function service(id = 'service') {
  const inner = keyWrapper(generateKey())
  const blind = (request) => ({ ...request, context: {} })
  return {
    id,
    wrap: vi.fn((key, request) => inner.wrap(key, blind(request))),
    unwrap: vi.fn((wrapped, request) => inner.unwrap(wrapped, blind(request))),
  }
}

export function newSource(more = {}) {
  return { store: memoryStore(), wrappers: [service()], onError: vi.fn(), ...more }
}

const opened = []
afterEach(() => {
  for (const keyset of opened.splice(0)) keyset.close()
  vi.useRealTimers()
})

export function closing(keyset) {
  opened.push(keyset)
  return keyset
}

export const create = async (source, options) => closing(await createKeyset(source, options))
export const open = async (source) => closing(await openKeyset(source))

export const statesOf = (keyset) => keyset.keys.map(({ state }) => state)

export function edited(text, edit) {
  const document = JSON.parse(text)
  edit(document)
  return JSON.stringify(document)
}

/** Moves the clock on and lets no timer run, as for a process that is frozen. */
export function freezeFor(ms) {
  const now = Date.now() + ms
  vi.useFakeTimers({ toFake: ['Date'], now })
}

/** A process that was frozen while another moved the keyset from "old" to "new". `before` runs before that. */
export async function frozenAcrossRotation(more, before = () => {}) {
  const source = newSource(more)
  const other = await create(source, { keys: generateKey({ id: 'old' }) })
  const frozen = await open(source)
  await before(frozen, source.store)
  await other.promote(await other.add({ id: 'new' }), { force: true })
  await other.disable('old')
  freezeFor(600_000)
  await other.refresh()
  source.store.read.mockClear()
  return { ...source, frozen, other }
}
