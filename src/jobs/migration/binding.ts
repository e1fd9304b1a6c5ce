// What the values of a column are bound to.
import { readFlag } from '../../arguments.js'
import { type Context, type ContextParts, readContext } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import type { KeyColumn, PrimaryKey } from '../../stores/store.js'

/** Says what a column's values are tied to. */
export interface BindingOptions {
  /**
   * The context that the application encrypts with, which is a field's label, or `null` for none.
   */
  context: Context | null
  /** Whether each value is also tied to its row's primary key. The default is false. */
  bindRow?: boolean | undefined
}

export class Binding {
  readonly bindRow: boolean
  readonly #parts: ContextParts

  constructor({ context, bindRow }: Readonly<Record<string, unknown>>, prefix = '') {
    if (context === undefined)
      throw invalidArgument(`${prefix}context must be given, or be null for none.`)
    this.#parts = readContext(context ?? undefined, `${prefix}context`)
    this.bindRow = readFlag(bindRow, `${prefix}bindRow`)
  }

  get context(): Context | null {
    return this.#parts.length > 0 ? this.#parts : null
  }

  check(keys: readonly KeyColumn[]): void {
    const unfit = keys.find((key) => this.bindRow && !key.isBindable)
    if (unfit === undefined) return
    throw invalidArgument(
      `Values cannot be bound to the key column "${unfit.name}": an application could not spell it ` +
        'the same way. Only integers, UUIDs, text and bytes can be bound.',
    )
  }

  contextOf(key: PrimaryKey, keys: readonly KeyColumn[]): ContextParts {
    if (!this.bindRow) return this.#parts
    return [...this.#parts, ...key.map((part, i) => (keys[i] as KeyColumn).spell(part))]
  }
}
