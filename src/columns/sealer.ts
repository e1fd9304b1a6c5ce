// One column's settings, and the sealing and opening of one of its values.
import { readChoice, readFlag } from '../arguments.js'
import {
  type ContextParts,
  type Output,
  readContext,
  readOutput,
  readPad,
  type Stored,
} from '../envelope/index.js'
import { invalidArgument, located } from '../errors.js'
import type { Decryption, Door, LegacyParts } from '../keyring/door.js'
import { DETERMINISTIC_SUITE } from '../suites/registry.js'
import { andThen, orElse, type Task } from '../task.js'
import { OldForm } from './old-form.js'
import { AS_IT_IS, type ValueType } from './value-types.js'

export const FIELD_OPTIONS = ['output', 'bindRow', 'deterministic', 'pad']

/** D1 hands back a blob as an array of numbers, and libsql as an ArrayBuffer. */
export function fromByteList(cell: unknown): unknown {
  if (cell instanceof ArrayBuffer) return new Uint8Array(cell)
  if (!Array.isArray(cell)) return cell
  const bytes = Uint8Array.from(cell, (item) => (typeof item === 'number' ? item : 0))
  return bytes.every((byte, i) => byte === cell[i]) ? bytes : cell
}

/** Marks text from a database that keeps JSON as it is. If it is plain, it spells nothing but itself. */
export const ownString = (text: string): object => Object(text)
const isOwnString = (stored: unknown): boolean => stored instanceof String

interface Surroundings {
  /** Stands in for what the plaintext reader gives, where `stored` only spells the value. */
  readonly asPlain?: unknown
  readonly parts?: LegacyParts | undefined
}

export class Sealer {
  readonly door: Door
  readonly label: string
  readonly output: Output
  readonly bindRow: boolean
  readonly deterministic: boolean
  readonly pad: number | undefined
  readonly type: ValueType
  /** Undefined without legacy readers. */
  readonly oldForm: OldForm | undefined
  readonly writesLegacy: boolean

  constructor(
    door: Door,
    label: string,
    given: Readonly<Record<string, unknown>>,
    type: ValueType,
  ) {
    this.door = door
    this.label = label
    this.output = readOutput(given.output)
    this.bindRow = readFlag(given.bindRow, 'bindRow')
    this.deterministic = readFlag(given.deterministic, 'deterministic')
    this.pad = readPad(given.pad)
    this.type = type
    this.writesLegacy =
      readChoice(given.write ?? 'envelope', 'write', ['envelope', 'legacy']) === 'legacy'
    this.oldForm = door.hasReaders || this.writesLegacy ? new OldForm(this) : undefined
    if (this.writesLegacy) this.oldForm?.checkWritable()
    if (this.deterministic && (this.bindRow || this.pad !== undefined)) {
      throw invalidArgument(
        'A deterministic field takes neither bindRow nor pad. Use a blind index instead.',
      )
    }
  }

  /** A field says for itself whether it is deterministic, whatever the keyring usually writes. */
  get suite(): number | undefined {
    if (this.deterministic) return DETERMINISTIC_SUITE
    return this.door.suiteFor().deterministic ? this.door.randomisedSuite() : undefined
  }

  contextOf(rowKey: unknown): ContextParts {
    if (this.bindRow === (rowKey === undefined)) {
      const problem = this.bindRow
        ? "is bound to its row: pass the row's key"
        : 'has no bindRow: leave the key out'
      throw invalidArgument(`The field "${this.label}" ${problem}.`)
    }
    return this.bindRow ? [this.label, ...readContext(rowKey, 'rowKey')] : [this.label]
  }

  /** Refuses a value of another type, and gives the one text or bytes that stands for it. */
  spell(value: unknown): unknown {
    return this.type.spell(this.#checked(value))
  }

  /** Suite 6 holds only text and bytes, so there a typed value is sealed as its text. */
  toSealed(value: unknown): unknown {
    return this.deterministic ? this.spell(value) : this.#checked(value)
  }

  seal(value: unknown, context: ContextParts): Task<unknown> {
    if (this.writesLegacy) return (this.oldForm as OldForm).write(this.#checked(value))
    const { output, suite, pad } = this
    return this.door.encrypt(this.toSealed(value), { context, output, suite, pad })
  }

  /** The value under each key, for a deterministic column. */
  envelopesOf(value: unknown): Stored[] {
    return this.door.searchForms(this.toSealed(value), this.label, this.output)
  }

  /** No generator, as one for each cell would take a good part of a long result's time. */
  open(stored: unknown, context: ContextParts, surroundings?: Surroundings): Task<unknown> {
    const read = ({ value, format, isTyped }: Decryption): unknown =>
      format === 'plaintext' && surroundings?.asPlain !== undefined
        ? surroundings.asPlain
        : this.type.read(value, isTyped || (format === 'plaintext' && isOwnString(stored))).value
    try {
      const task = this.door.decrypt(this.fromDriver(stored), context, surroundings?.parts)
      return orElse(andThen(task, read), this.#unreadable)
    } catch (error) {
      return this.#unreadable(error)
    }
  }

  /** Where it gives undefined, the cell needs `open`, which also explains a failure. */
  openKnown(cells: readonly unknown[]): unknown[] {
    return this.door.decryptKnown(cells, [this.label]).map((value) => {
      try {
        return value === undefined ? value : this.type.read(value, true).value
      } catch {
        return undefined
      }
    })
  }

  readonly #unreadable = (error: unknown): never => {
    throw located(`The field "${this.label}" could not be read.`, error)
  }

  fromDriver(stored: unknown): unknown {
    if (isOwnString(stored)) return String(stored)
    // SQLite hands back the plaintext of a numeric column as a number.
    const isNumber = typeof stored === 'number' || typeof stored === 'bigint'
    return isNumber && this.type !== AS_IT_IS ? String(stored) : fromByteList(stored)
  }

  #checked(value: unknown): unknown {
    if (this.type.holds(value)) return value
    throw invalidArgument(`The field "${this.label}" takes ${this.type.description}.`)
  }
}
