// Keeps an open keyset up to date.
import { EversealError, located } from '../errors.js'
import type { Timer } from '../platform/index.js'
import { ageOf, type Moment, now } from './clock.js'
import { LoadedKeyset } from './loaded.js'
import { serviceError } from './service.js'
import { Sharing } from './sharing.js'
import type { Source } from './source.js'

/** A failed refresh is tried again after this part of the interval. */
const RETRY_FRACTION = 1 / 4

export class Refresher {
  readonly keyset: LoadedKeyset
  readonly #sharing: Sharing<unknown>
  #timer: ReturnType<typeof setTimeout> | undefined
  #failedAt: Moment | undefined

  /** `guard` is as for `LoadedKeyset`. */
  constructor(source: Source, guard?: (keyset: LoadedKeyset) => void) {
    // The keyring holds this closure, and so keeps the refresher alive for as long as it is in use.
    this.keyset = new LoadedKeyset(source, (keyset) => {
      guard?.(keyset)
      if (this.#isTooStale()) throw tooStale(source)
    })
    this.#sharing = new Sharing(source.timeoutMs * (source.wrappers.length + 1))
  }

  /** Opens the keyset if it is not open, and refreshes it if that is due. */
  async ready(): Promise<void> {
    const { keyset } = this
    keyset.checkNotEnded()
    if (!keyset.isOpen || this.#isTooStale()) await this.#sharing.run('load', () => keyset.load())
    else if (this.#timeLeft() <= 0) await this.#refreshQuietly(false)
    keyset.checkNotEnded()
    this.schedule()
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

  #isTooStale(): boolean {
    const { maxStaleMs } = this.keyset.source
    return maxStaleMs !== undefined && this.keyset.age > maxStaleMs
  }

  /** The keyset's own interval is a promise to whoever promotes a key, so a process can only shorten it. */
  #timeLeft(): number {
    const { source, latest, age } = this.keyset
    const wishes = [latest.document.refreshMs, source.refreshMs, (source.maxStaleMs ?? 0) / 2]
    const interval = Math.min(...wishes.map((ms) => ms || Number.POSITIVE_INFINITY))
    const pause = this.#failedAt ? interval * RETRY_FRACTION - ageOf(this.#failedAt) : 0
    return Math.max(interval - age, pause)
  }

  #refreshQuietly(isBackground: boolean): Promise<unknown> {
    const { keyset } = this
    const fail = (error: unknown): void => {
      this.#failedAt = now()
      if (keyset.hasEnded || !(error instanceof EversealError)) return
      const failure = located(
        'The keyset could not be refreshed, so it keeps the keys it has.',
        error,
      )
      keyset.source.report(failure as EversealError)
    }
    return this.#sharing.run(`${isBackground}`, () => keyset.load({ isBackground }).catch(fail))
  }
}

function tooStale({ maxStaleMs }: Source): EversealError {
  return serviceError(
    `The keyset has not been refreshed for ${maxStaleMs} ms, so its keys may be out of date. Await keyset.ready().`,
    true,
  )
}
