// Keeps each value of the type that the generated client gives its field: a string, bytes or JSON.
import { isBytes } from '../../arguments.js'
import { type TypeName, VALUE_TYPES } from '../../columns/value-types.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { type AnyField, isDocument } from '../fields.js'

/** Neither direction sees NULL. */
export interface Values {
  toField(given: unknown): unknown
  toClient(decrypted: unknown): unknown
}

const unchanged = (value: unknown): unknown => value

/** For a field from `createField`. */
export function asTheyAre(path: string): Values {
  function toField(given: unknown): unknown {
    if (typeof given === 'string' || isBytes(given)) return given
    throw invalidArgument(`${path} is encrypted, and takes only a string or bytes here.`)
  }
  return { toField, toClient: unchanged }
}

function parseExactly(type: TypeName, text: string): unknown {
  try {
    const { value, isExact } = VALUE_TYPES[type].read(text, false)
    return isExact ? value : undefined
  } catch {
    return undefined
  }
}

/** The client has a value's text, and the envelope its declared type, as every other reader expects. */
function asText(type: TypeName, path: string): Values {
  const { description, holds, spell } = VALUE_TYPES[type]
  return {
    toField(given) {
      // Code that was written while the field had its own type gives the value itself.
      const value = typeof given === 'string' ? parseExactly(type, given) : [given].find(holds)
      // JSON's null would be stored as NULL, and not come back as the text that was given.
      if (value != null) return value
      const wanted =
        type === 'text' ? description : `a string with the exact text of ${description}`
      throw invalidArgument(`${path} is a String to Prisma, and takes ${wanted}.`)
    },
    toClient(decrypted) {
      if (holds(decrypted)) return spell(decrypted)
      const message = `${path} holds a value that is not a string. Declare the column's type.`
      throw new EversealError('MALFORMED', message)
    },
  }
}

export function declaredValues(field: AnyField, path: string): Values {
  const { type = 'text', output } = field
  if ((type === 'bytes') !== (output === 'bytes')) {
    throw invalidArgument(
      `Prisma gives ${path} one type for its values and its column. Declare both type and output as 'bytes', or neither.`,
    )
  }
  // These two fields check what they are given.
  if (type === 'bytes' || isDocument(field)) return { toField: unchanged, toClient: unchanged }
  return asText(type, path)
}
