// The last check before a row is overwritten.
import type { Stored } from '../../envelope/index.js'
import { EversealError } from '../../errors.js'
import type { Contents, Door, Resealing } from '../../keyring/door.js'
import { equalBytes, NO_BYTES } from '../../platform/bytes.js'
import type { Task } from '../../task.js'
import { isPaddedTo } from './read.js'

function paddingOf({ envelope }: Contents): number | undefined {
  return envelope?.header.isPadded ? envelope.paddedLength : undefined
}

/** Opens `stored` afresh, and throws unless it holds all that `original` did. */
export function* verify(
  door: Door,
  original: Contents,
  stored: Stored,
  { context, suite, pad }: Resealing,
): Task<void> {
  const { kind, contents } = yield* door.open(stored, { context, limits: door.limits })
  const before = original.envelope
  const after = contents.envelope
  const keepsSuite =
    suite === undefined
      ? before === undefined || before.suite.deterministic === after?.suite.deterministic
      : after?.suite.id === suite
  const isSame =
    kind === 'envelope' &&
    keepsSuite &&
    contents.type === original.type &&
    (pad ? isPaddedTo(contents, pad) : paddingOf(contents) === paddingOf(original)) &&
    after?.header.isStream === (before?.header.isStream ?? false) &&
    equalBytes(contents.plaintext, original.plaintext) &&
    equalBytes(after?.header.metadata ?? NO_BYTES, before?.header.metadata ?? NO_BYTES)
  contents.plaintext.fill(0)
  if (!isSame)
    throw new EversealError('AUTH_FAILED', 'The new value does not decrypt to the old one.')
}
