// The form that a column's values had before they were envelopes: writing it, and searching for it.
import { isBytes } from '../arguments.js'
import { encodeCbor, formOf, type Output, type Stored } from '../envelope/index.js'
import { EversealError, invalidArgument } from '../errors.js'
import { type Door, type LegacyWriter, WRITER } from '../keyring/door.js'
import { HIGHEST_LIMITS } from '../limits.js'
import { copyOf, equalBytes, utf8 } from '../platform/bytes.js'
import { runSync, type Task } from '../task.js'
import { AS_IT_IS, isSpelt, LEAF, UNDECLARED, VALUE_TYPES, type ValueType } from './value-types.js'

/** Every application spells a value of these types alike. */
const HAVE_ONE_SPELLING = [
  AS_IT_IS,
  UNDECLARED,
  VALUE_TYPES.text,
  VALUE_TYPES.bytes,
  VALUE_TYPES.integer,
]

export function isSameValue({ spell }: ValueType, a: unknown, b: unknown): boolean {
  const encoded = (value: unknown) => encodeCbor(spell(value), 'value', HIGHEST_LIMITS)
  return a === b || (a !== null && b !== null && equalBytes(encoded(a), encoded(b)))
}

interface Column {
  readonly door: Door
  readonly label: string
  readonly output: Output
  readonly type: ValueType
}

export class OldForm {
  /** Whether each row that is no envelope is plaintext. */
  readonly isPlain: boolean
  /** Whether `formsOf` gives all that any such row can hold for a value. */
  readonly isSearchable: boolean
  /** Whether that is only what `write` gives. */
  readonly isUniform: boolean
  readonly #column: Column
  readonly #writers: readonly (LegacyWriter | undefined)[]

  constructor(column: Column) {
    const writers = column.door.readers.map((reader) => reader[WRITER])
    const hasOneForm = (writer: LegacyWriter | undefined): boolean =>
      writer?.deterministic === true &&
      (writer.encrypt !== undefined || HAVE_ONE_SPELLING.includes(column.type))
    this.#column = column
    this.#writers = writers
    this.isSearchable = writers.every(hasOneForm)
    this.isPlain = writers.every((writer) => writer && !writer.encrypt)
    this.isUniform = this.isSearchable && (this.isPlain || writers.length === 1)
  }

  /** Only the first reader may write, so that a cipher can never give way to the plaintext after it. */
  checkWritable(): void {
    if (this.#writers[0] !== undefined) return
    throw invalidArgument(
      "With write: 'legacy', the first legacy reader must be able to write. List legacyReader('plaintext') with neither parse nor textEncoding, or a reader from withWriter().",
    )
  }

  /**
   * Whether the old form is a value other than text or bytes, in the clear. MongoDB stores that as it
   * is, with its own type. `write` gives its text, for SQL.
   */
  get isValue(): boolean {
    const [[writer], { type }] = [this.#writers, this.#column]
    return writer !== undefined && !writer.encrypt && isSpelt(type)
  }

  /** For a database that would be given the old form as text. */
  checkSpelling(): void {
    const { type } = this.#column
    if (!this.isValue || (type !== VALUE_TYPES.date && type !== VALUE_TYPES.boolean)) return
    throw invalidArgument(
      "Applications spell dates and booleans in many ways, so write: 'legacy' cannot write them as plaintext. Move the values to a second column, with from.",
    )
  }

  /** For the leaf of a document, plaintext is the value itself. */
  *write(value: unknown): Task<unknown> {
    const [writer, { type, label }] = [this.#writers[0] as LegacyWriter, this.#column]
    this.checkSpelling()
    const isPlainLeaf = type === LEAF && !writer.encrypt
    if (isPlainLeaf && typeof value !== 'string') return value
    const stored = isPlainLeaf ? (value as string) : yield* this.#formOf(writer, value)
    if (yield* this.#readsAs(stored, value)) return stored
    throw invalidArgument(
      `The field "${label}" writes its legacy form, in which this value would not read back as it is. It may look like an envelope or like another format, or the writer may not fit its reader.`,
    )
  }

  /** What a row that is no envelope may hold for the value. */
  formsOf(value: unknown): Stored[] {
    return runSync(this.forms(value))
  }

  /** As `formsOf`, for a caller that can wait for an async writer. */
  *forms(value: unknown): Task<Stored[]> {
    const forms: Stored[] = []
    for (const writer of (this.#writers as LegacyWriter[]).slice(0, this.isPlain ? 1 : undefined)) {
      const form = yield* this.#formOf(writer, value)
      // The text of another reader's ciphertext must not find its row.
      if (writer.encrypt || this.isPlain || (yield* this.#readsAs(form, value))) forms.push(form)
    }
    return forms
  }

  *#formOf({ encrypt }: LegacyWriter, value: unknown): Task<Stored> {
    const { type, output, label } = this.#column
    const form = encrypt ? yield* encrypt(value) : type.spell(value)
    if (!isBytes(form)) return output === 'bytes' ? utf8(String(form)) : String(form)
    // The value may be wiped before its form is stored.
    if (output === 'bytes') return copyOf(form)
    throw invalidArgument(
      `The legacy form of the field "${label}" is bytes. Set its output to 'bytes'.`,
    )
  }

  *#readsAs(stored: Stored, value: unknown): Task<boolean> {
    const { door, type } = this.#column
    if (formOf(stored) !== undefined) return false
    try {
      const read = yield* door.readBack(stored)
      return isSameValue(type, type.read(read.value, read.isTyped).value, value)
    } catch (error) {
      // Such as a sync call that meets an async reader.
      if (!(error instanceof EversealError) || error.code === 'INVALID_ARGUMENT') throw error
      return false
    }
  }
}
