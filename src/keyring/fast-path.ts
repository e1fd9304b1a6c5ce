// Most reads are of a short envelope whose epoch was seen before. Those need no wait, so they run here
// in plain functions, with the same steps and checks as `Core`'s general path and none of its tasks.
import { needsWait, type UnsealOptions, unsealAtOnce } from '../envelope/crypt.js'
import type { Envelope } from '../envelope/format.js'
import { decodeMetadata } from '../envelope/metadata.js'
import type { PayloadReader } from '../envelope/payload.js'
import { type Form, messageScratch, roomFor, type Stored } from '../envelope/stored.js'
import { checkMessageSize } from '../limits.js'
import type { Core, EnvelopeResult } from './core.js'

/** What is not taken here is decoded again, which for a long envelope would cost more than is saved. */
const LONGEST_INPUT = 4096

/** Undefined for anything unusual, which the general path then opens or explains. */
export function openKnown<T>(
  core: Core,
  stored: Stored,
  form: Form,
  { context, limits }: UnsealOptions,
  read: PayloadReader<T>,
): EnvelopeResult<T> | undefined {
  if (stored.length > LONGEST_INPUT) return undefined
  const space = messageScratch.take(roomFor(stored, form))
  try {
    let envelope: Envelope
    try {
      envelope = core.admit(space, stored, form)
      checkMessageSize(envelope.paddedLength, limits)
    } catch {
      return undefined
    }
    const key = needsWait(envelope) ? undefined : core.finder.known(space, envelope, limits)
    if (key === undefined) return undefined
    const value = unsealAtOnce({ space, envelope, dataKey: key.dataKey, context, limits, read })
    const metadata = decodeMetadata(envelope.header.metadata)
    return { kind: 'envelope', value, envelope, author: key.author, metadata }
  } finally {
    messageScratch.release(space)
  }
}
