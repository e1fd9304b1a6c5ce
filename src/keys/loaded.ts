// A keyset in this process: the latest revision that it has seen, and the keyring that follows it.
import { type ErrorCode, EversealError, invalidArgument, located } from '../errors.js'
import { createKeyring, type Door, doorOf, type Keyring, type Refreshing } from '../keyring/door.js'
import { checkDescends, checkFollows, keepsPrimaryOf, showsRollback } from './acceptance.js'
import type { KeyEntry, KeysetDocument } from './document.js'
import { asDistributed, othersMayWriteUntil, promote } from './lifecycle.js'
import { keyringOf, usableSecrets } from './secrets.js'
import { ageOf, type Moment, now, serviceError } from './service.js'
import type { Source } from './source.js'
import {
  type Found,
  findDocument,
  noKeyset,
  openRevision,
  type Revision,
  shredded,
  swapText,
  timeAt,
  untilSwapped,
} from './stored.js'
import { OF_KEYSET } from './wrapping.js'

const WITHHELD: Partial<Record<KeyEntry['state'], string>> = {
  disabled: 'That key is disabled in the keyset. Enable it to read this.',
  destroyed: 'That key was destroyed. Only a backup of the keyset can still have it.',
}

/** Any other failure, such as an outage, leaves open whether the store still has our keys. */
const SHOW_WHAT_IS_STORED: readonly ErrorCode[] = [
  'AUTH_FAILED',
  'MALFORMED',
  'UNKNOWN_KEY',
  'WRONG_KEY',
]

const MAY_BE_LOST =
  'The store does not show that it has the latest keys, which a failover can lose. Keep this keyset for "everseal keys restore".'
const STOPPED =
  'This process has stopped encrypting, since the store has lost the key that it writes with.'

function failAsNotOpen(): never {
  throw invalidArgument('The keyset is not open yet. Await keyset.ready() before you use it.')
}

/** As a keeper's `checkUse`, for a keyset that is open. */
export type CheckUse = (keyset: LoadedKeyset, canWait: boolean) => Refreshing | undefined

/** Holds the `Fill` of a store for tests. Registered, to work across the two builds. */
export const FILL = Symbol.for('everseal.store.fill.1')

/** Makes the keyset that a store lacks. */
export type Fill = (keyset: LoadedKeyset) => Promise<void>

/** What a read has shown of the store. */
interface Finding {
  readonly hasPrimary: boolean
  readonly isRolledBack: boolean
  readonly at: Moment
}

/**
 * Loads and changes may overlap without a queue: each checks what it read against what was known
 * when it began, and `#adopt` only ever moves forwards.
 */
export class LoadedKeyset {
  readonly keyring: Keyring
  source: Source
  readonly #door: Door
  #latest: Revision | undefined
  /** When the read began that last found `#latest` in the store. */
  #readAt: Moment | undefined
  #end: (() => EversealError) | undefined
  /** From the read that began last, of those that the store has answered. */
  #finding: Finding = { hasPrimary: true, isRolledBack: false, at: now() }
  #failure: ErrorCode | undefined

  constructor(source: Source, checkUse: CheckUse, refresher?: Refreshing) {
    this.source = source
    this.keyring = createKeyring({ ...source.keyring, keys: failAsNotOpen })
    Object.defineProperty(this.keyring, OF_KEYSET, { value: true })
    this.#door = doorOf(this.keyring)
    this.#door.setKeeper({
      checkUse: (canWait) => {
        this.checkNotEnded()
        return this.isOpen ? checkUse(this, canWait) : undefined
      },
      checkWrite: () => {
        if (!this.#finding.hasPrimary) throw primaryIsLost()
      },
      refresher,
      othersMayWriteUntil: async () => {
        const { document } = await this.load()
        return othersMayWriteUntil(asDistributed(document, this.source), await timeAt(this.source))
      },
    })
    this.#door.onDestroy(() => this.#forget(closed))
  }

  get isOpen(): boolean {
    return this.#latest !== undefined
  }

  get hasEnded(): boolean {
    return this.#end !== undefined
  }

  get latest(): Revision {
    this.checkNotEnded()
    return this.#latest ?? failAsNotOpen()
  }

  /** Milliseconds since the store last confirmed the keys. */
  get age(): number {
    return this.#readAt ? ageOf(this.#readAt) : Number.POSITIVE_INFINITY
  }

  /** Milliseconds since the store last showed that it has lost the key that writes. */
  get ageOfLoss(): number {
    return this.#finding.hasPrimary ? Number.POSITIVE_INFINITY : ageOf(this.#finding.at)
  }

  get finding(): Finding {
    return this.#finding
  }

  /** Why the last read failed, unless the store has confirmed the keys since. */
  get failure(): ErrorCode | undefined {
    return this.#failure
  }

  checkNotEnded(): void {
    if (this.#end !== undefined) throw this.#end()
  }

  /** If it fails, the keys stay as they are, unless it finds that they were shredded. */
  async load({ isBackground = false } = {}): Promise<Revision> {
    this.checkNotEnded()
    const [startedAt, known] = [now(), this.#latest]
    const opening = { timeoutMs: this.source.timeoutMs, isBackground, known }
    let found: Found | undefined
    try {
      found = await findDocument(this.source, opening)
      this.checkNotEnded()
      if (found === undefined) {
        const fill: Fill | undefined = Reflect.get(this.source.store, FILL)
        if (!fill || known || this.source.tenant !== undefined) throw noKeyset(this.source)
        return await fill(this).then(() => this.#latest ?? this.load())
      }
      const { text, document } = found
      if ('shredded' in document) {
        this.source.remember?.(document)
        this.end(() => shredded(document))
        throw shredded(document)
      }
      const revision = await openRevision({ text, document }, this.source, opening)
      this.#adopt(revision, startedAt)
      return revision
    } catch (error) {
      if (!(error instanceof EversealError)) throw error
      if (startedAt.steady >= (this.#readAt?.steady ?? 0)) this.#failure = error.code
      const isAnswer = SHOW_WHAT_IS_STORED.includes(error.code)
      if (!isAnswer || known === undefined || known !== this.#latest) throw error
      const hasPrimary =
        found !== undefined && keepsPrimaryOf(known, found.document as KeysetDocument)
      this.#note({ hasPrimary, isRolledBack: !hasPrimary || showsRollback(error), at: startedAt })
      throw carrying(known, hasPrimary ? error : located(STOPPED, error))
    }
  }

  /** For a process that may end holding the only copy of a new key. */
  async handOverUnlessStored(): Promise<void> {
    await this.load().catch((error) => {
      if (this.#latest === undefined) return
      this.source.report(carrying(this.#latest, located(MAY_BE_LOST, error)) as EversealError)
    })
  }

  /** Stores `next` if the store still holds `base`. No key is used before it is stored. */
  async save(base: Revision | undefined, next: Revision): Promise<boolean> {
    this.checkNotEnded()
    const startedAt = now()
    if (!(await swapText(this.source, base?.text, next.text))) return false
    if (!this.hasEnded) this.#adopt(next, startedAt)
    return true
  }

  /** `edit` gets the store's latest revision, and is asked again if another change gets there first. */
  change(edit: (base: Revision, now: number) => Revision | Promise<Revision>): Promise<void> {
    return untilSwapped(this.source, async () => {
      const base = await this.load()
      const next = await edit(base, await timeAt(this.source))
      return next === base || this.save(base, next)
    })
  }

  /** Lets this process alone read with a disabled key, until the result is called or the keyset changes. */
  lendIfDisabled(id: string): () => void {
    const { document, secrets } = this.latest
    const lent = document.keys.find((key) => key.id === id && key.state === 'disabled')
    if (lent === undefined) return () => {}
    const keys = document.keys.with(document.keys.indexOf(lent), { ...lent, state: 'enabled' })
    this.#useKeys(keys, secrets)
    return () => this.#latest && this.#useKeys(this.#latest.document.keys, this.#latest.secrets)
  }

  /** A separate keyring, as the keyset's own would be if this key were promoted. */
  keyringUnder(id: string): Keyring {
    const { document, secrets } = this.latest
    const keys = promote(true)(document, id, Date.now())
    return keyringOf(usableSecrets(keys, secrets), this.source.keyring)
  }

  /** Wipes the keyring, which from now on throws `reason()`. */
  end(reason = closed): void {
    this.#forget(reason)
    this.keyring.destroy()
  }

  #forget(reason: () => EversealError): void {
    this.#end ??= reason
    this.#latest?.documentKey.fill(0)
    this.#latest = undefined
  }

  #adopt(next: Revision, readAt: Moment): void {
    this.checkNotEnded()
    const known = this.#latest
    if (known !== undefined && known !== next) {
      // A later call has overtaken this one.
      if (
        next.document.id === known.document.id &&
        next.document.revision < known.document.revision
      )
        return
      checkFollows(known.document, next.document)
      checkDescends(known, next)
    }
    if (next.document.revision !== known?.document.revision)
      this.#useKeys(next.document.keys, next.secrets)
    this.#latest = next
    this.source.remember?.(next.document)
    if (ageOf(readAt) < this.age) this.#readAt = readAt
    this.#note({ hasPrimary: true, isRolledBack: false, at: readAt })
    if (!this.#finding.isRolledBack) this.#failure = undefined
  }

  #note(finding: Finding): void {
    if (finding.at.steady >= this.#finding.at.steady) this.#finding = finding
  }

  #useKeys(keys: readonly KeyEntry[], secrets: Revision['secrets']): void {
    const reasons = keys.map(({ id, state }) => [id, WITHHELD[state]] as const)
    const { keys: usable, indexKeys } = usableSecrets(keys, secrets)
    this.#door.replaceKeys(usable, { indexKeys, withheld: new Map(reasons) })
  }
}

/** A logged error may come to hold the only copy. But a tenant's must not outlive its shredding. */
function carrying({ text, document }: Revision, error: unknown): unknown {
  const enumerable = document.tenant === undefined
  return Object.defineProperty(error, 'keyset', { value: text, enumerable, configurable: true })
}

function primaryIsLost(): EversealError {
  return serviceError(
    'The store has lost the key that this process encrypts with, so no other process could read what it wrote. Save what keyset.export() returns, and put it back with "everseal keys restore". Do not restart this process before that.',
    true,
  )
}

function closed(): EversealError {
  return invalidArgument('This keyset was closed, and its keyring with it. Open it again.')
}
