// What a keyring holds over its life. Its secrets can be replaced, by making a new core of them: a
// call takes the core once, and so sees one list of secrets from its start to its end.
import { invalidArgument } from '../errors.js'
import { runAsync, type Task } from '../task.js'
import { Core } from './core.js'
import { readSecretList } from './secrets/secret-list.js'
import { Secrets } from './secrets/secrets.js'
import { type Settings, settingsFor } from './settings.js'

export class KeyringState {
  readonly settings: Settings
  readonly #wipers: (() => void)[] = []
  #core: Core

  constructor(settings: Settings, keys: unknown) {
    this.settings = settings
    this.#core = this.#coreOf(keys)
  }

  get core(): Core {
    return this.#core
  }

  run<T>(task: Task<T>): Promise<T> {
    return runAsync(task, this.#core.checkAlive)
  }

  /** If the new keys are refused, the old ones stay. */
  replaceKeys(keys: unknown): void {
    this.#core.checkAlive()
    const earlier = this.#core
    this.#core = this.#coreOf(keys)
    // Calls may still be using it, so it is wiped only with the keyring.
    this.onDestroy(() => earlier.wipe())
  }

  onDestroy(wipe: () => void): void {
    this.#wipers.push(wipe)
  }

  destroy(): void {
    this.#core.wipe()
    this.settings.outsideKeys?.wipe()
    this.settings.cache.clear()
    for (const wipe of this.#wipers) wipe()
  }

  #coreOf(keys: unknown): Core {
    const { settings } = this
    const secrets = new Secrets(readSecretList(keys, settings.limits))
    if (secrets.writer === undefined && !settings.legacy && !settings.outsideKeys) {
      throw invalidArgument('keys is empty. Give at least one secret, such as generateKey().')
    }
    return new Core(secrets, settingsFor(secrets, settings))
  }
}
