// Keeps an open keyset up to date.
import { type ErrorCode, EversealError, located, withAdvice } from '../errors.js'
import type { Refreshing } from '../keyring/door.js'
import type { Timer } from '../platform/index.js'
import { type CheckUse, LoadedKeyset } from './loaded.js'
import { ageOf, type Moment, now, SingleFlight, serviceError } from './service.js'
import type { Source } from './source.js'
import { IN_COMMAND } from './stores/memory.js'

/** How a keyset stands in this process. It holds nothing secret. */
export interface KeysetHealth {
  /**
   * - `fresh`: the store has confirmed the keys within one and a half refresh intervals.
   * - `overdue`: it has not, because refreshes fail or the process was frozen.
   * - `rolled-back`: the store has lost keys or changes that this process has seen. Do not restart
   *   the process, which may hold the only copy.
   * - `not-open`: the keyset has not been opened yet.
   * - `closed`: it was closed, or its tenant was shredded.
   */
  readonly status: 'fresh' | 'overdue' | 'rolled-back' | 'not-open' | 'closed'
  /** Whether the keyset lets its keyring decrypt now. */
  readonly canRead: boolean
  /** Whether it lets the keyring encrypt too. This is what a readiness probe usually asks. */
  readonly canWrite: boolean
  /** Milliseconds since the store confirmed the keys. It is `undefined` unless the keyset is open. */
  readonly ageMs: number | undefined
  /** The code with which the last read of the keyset failed, or that of a closed keyset's errors. */
  readonly errorCode: ErrorCode | undefined
}

/** A failed refresh is tried again after this part of the interval. */
const RETRY_FRACTION = 1 / 4
/** In intervals. A timer that runs has refreshed by then, and no rotation has yet moved on. */
const OVERDUE_AFTER = 3 / 2
/** Any busy machine holds a timer back this long, which with a short interval is not worth a report. */
const USUAL_DELAY_MS = 1000

export class Refresher implements Refreshing {
  readonly keyset: LoadedKeyset
  /** How long a refresh can take before all its deadlines have passed. */
  readonly #longestMs: number
  readonly #refreshes: SingleFlight<unknown>
  readonly #checkUse: ((keyset: LoadedKeyset) => void) | undefined
  #timer: ReturnType<typeof setTimeout> | undefined
  #failure: { readonly startedAt: Moment; readonly endedAt: Moment } | undefined
  #hasToldOfDelay = false

  /** `checkUse` runs before every use of the keyring, and may throw to refuse it. */
  constructor(source: Source, checkUse?: (keyset: LoadedKeyset) => void) {
    const check: CheckUse = (keyset, canWait) => {
      checkUse?.(keyset)
      // Reading the clocks is a good part of a short call's time, so the usual case does it once.
      if (keyset.age <= OVERDUE_AFTER * this.#interval) return undefined
      if (this.isOverdue()) {
        // The command begins each value with a call that waits. A pause can still fall before its token.
        if (canWait || IN_COMMAND in globalThis) return this
        this.#catchUpUnawaited()
      }
      if (this.#isTooStale()) throw tooStale(source)
      return undefined
    }
    // The keyring holds the refresher, and so keeps it alive for as long as it is in use.
    this.keyset = new LoadedKeyset(source, check, this)
    this.#checkUse = checkUse
    this.#longestMs = source.timeoutMs * (source.wrappers.length + 1)
    this.#refreshes = new SingleFlight(this.#longestMs)
  }

  /** Opens the keyset if it is not open, and refreshes it if that is due. */
  async ready(): Promise<void> {
    const { keyset } = this
    keyset.checkNotEnded()
    if (!keyset.isOpen || this.#isTooStale()) await this.#refreshes.run('load', () => keyset.load())
    else if (this.#timeLeft() <= 0) await this.#refreshQuietly(false)
    keyset.checkNotEnded()
    this.schedule()
  }

  health(): KeysetHealth {
    const { keyset } = this
    const unusable = { canRead: false, canWrite: false, ageMs: undefined }
    try {
      this.#checkUse?.(keyset)
      keyset.checkNotEnded()
    } catch (error) {
      return { status: 'closed', ...unusable, errorCode: (error as EversealError).code }
    }
    const { age, finding, failure: errorCode } = keyset
    if (!keyset.isOpen) return { status: 'not-open', ...unusable, errorCode }
    // Not `isOverdue`, which is false during an outage so that no call waits.
    const byAge = age > OVERDUE_AFTER * this.#interval ? 'overdue' : 'fresh'
    const status = finding.isRolledBack ? 'rolled-back' : byAge
    const canRead = !this.#isTooStale()
    const canWrite = canRead && finding.hasPrimary
    return { status, canRead, canWrite, ageMs: Math.round(age), errorCode }
  }

  /** The timer holds neither the process nor a keyset that nobody uses. */
  schedule(): void {
    if (this.#timer !== undefined || !this.keyset.isOpen) return
    const delay = this.#timeLeft()
    if (delay === Number.POSITIVE_INFINITY) return
    this.#timer = setTimeout(Refresher.#onTimer, Math.max(1, Math.ceil(delay)), new WeakRef(this))
    ;(this.#timer as Timer).unref?.()
  }

  close(): void {
    clearTimeout(this.#timer)
    this.keyset.end()
  }

  static async #onTimer(reference: WeakRef<Refresher>): Promise<void> {
    const refresher = reference.deref()
    if (refresher === undefined || !refresher.keyset.isOpen) return
    await refresher.#refreshQuietly(true)
    refresher.#timer = undefined
    refresher.schedule()
  }

  /** A process that holds the only copy of a key reads on, as failing would get it restarted. */
  #isTooStale(): boolean {
    const { maxStaleMs, tenant } = this.keyset.source
    if (maxStaleMs === undefined || this.keyset.age <= maxStaleMs) return false
    return tenant !== undefined || this.keyset.ageOfLoss > maxStaleMs
  }

  /** The keyset's own interval is a promise to whoever promotes a key, so a process can only shorten it. */
  get #interval(): number {
    const { source, latest } = this.keyset
    const never = Number.POSITIVE_INFINITY
    const ofStaleness = (source.maxStaleMs ?? never) / 2
    return Math.min(latest.document.refreshMs ?? never, source.refreshMs || never, ofStaleness)
  }

  #timeLeft(): number {
    const interval = this.#interval
    const pause = this.#failure ? interval * RETRY_FRACTION - ageOf(this.#failure.endedAt) : 0
    return Math.max(interval - this.keyset.age, pause)
  }

  /** As after the process was frozen. During an outage the timer keeps trying, and no call should wait. */
  isOverdue(): boolean {
    if (!this.keyset.isOpen) return false
    const limit = OVERDUE_AFTER * this.#interval
    if (this.keyset.age <= limit) return false
    return !this.#failure || ageOf(this.#failure.startedAt) > limit + 2 * this.#longestMs
  }

  async catchUp(): Promise<void> {
    await this.#refreshQuietly(false)
    // It may have joined a refresh that had read the store before the process was frozen.
    if (this.isOverdue()) await this.#refreshQuietly(false)
  }

  #catchUpUnawaited(): void {
    if (this.#hasToldOfDelay) return
    void this.#refreshQuietly(true)
    if (this.keyset.age < this.#interval + USUAL_DELAY_MS) return
    this.#hasToldOfDelay = true
    this.keyset.source.report(
      serviceError(
        `The keyset was last refreshed ${Math.round(this.keyset.age)} ms ago, and a call that cannot wait has come first. If the keys were rotated meanwhile, a search may miss, or a value get a retired key. Await keyset.ready() before such calls, and set maxStaleMs to refuse them.`,
        true,
      ),
    )
  }

  #refreshQuietly(isBackground: boolean): Promise<unknown> {
    const { keyset } = this
    return this.#refreshes.run(`${isBackground}`, async () => {
      const startedAt = now()
      try {
        await keyset.load({ isBackground })
        this.#failure = undefined
      } catch (error) {
        this.#failure = { startedAt, endedAt: now() }
        if (keyset.hasEnded || !(error instanceof EversealError)) return
        const where = 'The keyset could not be refreshed, so it keeps the keys it has.'
        keyset.source.report(located(where, error) as EversealError)
      } finally {
        this.#hasToldOfDelay = false
      }
    })
  }
}

function tooStale({ maxStaleMs }: Source): EversealError {
  const problem = `The keyset has not been refreshed for ${maxStaleMs} ms, so its keys may be out of date.`
  const text = 'Await keyset.ready().'
  return withAdvice(serviceError(`${problem} ${text}`, true), {
    remedy: 'refresh keyset',
    problem,
    text,
  })
}
