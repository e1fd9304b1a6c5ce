// The last check before a row is overwritten.
import type { ContextParts, Stored } from '../../envelope/index.js'
import { EversealError } from '../../errors.js'
import type { Contents, Door } from '../../keyring/door.js'
import { equalBytes, NO_BYTES } from '../../platform/bytes.js'
import type { Task } from '../../task.js'

/** All that encrypting again keeps, but for the plaintext and the metadata. */
function traitsOf({ type, envelope }: Contents): string {
  const padding = envelope?.header.isPadded ? envelope.paddedLength : 'unpadded'
  return `${type} ${padding} ${envelope?.header.isStream === true}`
}

/** Opens `stored` afresh, and throws unless it holds all that `original` did. */
export function* verify(
  door: Door,
  original: Contents,
  stored: Stored,
  context: ContextParts,
  suite: number | undefined,
): Task<void> {
  const { kind, contents } = yield* door.open(stored, { context, limits: door.limits })
  const [before, after] = [original.envelope, contents.envelope]
  const keepsSuite =
    suite === undefined
      ? before === undefined || before.suite.deterministic === after?.suite.deterministic
      : after?.suite.id === suite
  const isSame =
    kind === 'envelope' &&
    keepsSuite &&
    traitsOf(contents) === traitsOf(original) &&
    equalBytes(contents.plaintext, original.plaintext) &&
    equalBytes(after?.header.metadata ?? NO_BYTES, before?.header.metadata ?? NO_BYTES)
  contents.plaintext.fill(0)
  if (!isSame)
    throw new EversealError('AUTH_FAILED', 'The new value does not decrypt to the old one.')
}
