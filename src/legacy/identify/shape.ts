// With no secret: the formats that can parse the samples, the most particular first.
import { LegacyBlob } from '../engine/blob.js'
import type { Attempt } from '../engine/format.js'
import type { Candidate } from './candidates.js'
import { fitting, type Search } from './search.js'

export interface Shape {
  readonly candidate: Candidate
  readonly samples: number[]
  readonly hasMarker: boolean
  readonly particularity: number
}

const isHex = (text: string): boolean => /^[\da-f]+$/i.test(text)

/** How much the candidate asks of a blob, as shown by the near copies that it refuses. */
function particularityOf({ reading }: Candidate, attempt: Attempt, blob: LegacyBlob): number {
  const lengthOf = (copy: string | Uint8Array): number | undefined =>
    reading.parse(new LegacyBlob(copy))?.ciphertextLength
  const { text } = blob
  const bytes = text === undefined ? blob.bytes('bytes') : undefined
  let copies: (string | Uint8Array)[] = []
  if (bytes) copies = [bytes.map((byte, i) => (i < 2 ? ~byte : byte)), bytes.subarray(0, -1)]
  if (text)
    copies = [
      (text.startsWith('a') ? 'bb' : 'aa') + text.slice(2),
      text.slice(0, 8) + text.slice(4),
    ]
  const [needsItsStart, needsItsLength] = copies.map((copy) => lengthOf(copy) === undefined)
  // Hex is valid base64, but base64 is next to never valid hex.
  const misreadsHex =
    text !== undefined &&
    isHex(text) &&
    lengthOf(`${text.slice(0, -1)}w`) === attempt.ciphertextLength
  return (needsItsStart ? 2 : 0) + (needsItsLength ? 1 : 0) - (misreadsHex ? 4 : 0)
}

export function findByShape(candidates: readonly Candidate[], blobs: Search['blobs']): Shape[] {
  const shapes = new Map<Candidate, Shape>()
  for (const [sample, blob] of blobs.entries()) {
    if (blob === undefined) continue
    for (const [candidate, attempt] of fitting(candidates, blob)) {
      const shape = shapes.get(candidate) ?? {
        candidate,
        samples: [],
        hasMarker: candidate.reading.isMarked?.(blob) ?? false,
        particularity: particularityOf(candidate, attempt, blob),
      }
      shape.samples.push(sample)
      shapes.set(candidate, shape)
    }
  }
  const settings = ({ candidate }: Shape): number => Object.keys(candidate.options).length
  const ranked = candidates
    .flatMap((candidate) => shapes.get(candidate) ?? [])
    .sort(
      (a, b) =>
        Number(b.hasMarker) - Number(a.hasMarker) ||
        Number(a.particularity < 0) - Number(b.particularity < 0) ||
        b.samples.length - a.samples.length ||
        b.particularity - a.particularity ||
        settings(a) - settings(b),
    )
  const firstOfEach = new Map<string, Shape>()
  for (const shape of ranked) {
    if (!firstOfEach.has(shape.candidate.format)) firstOfEach.set(shape.candidate.format, shape)
  }
  return [...firstOfEach.values()]
}
