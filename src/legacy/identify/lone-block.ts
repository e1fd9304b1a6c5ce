// A sample that would be an IV with nothing after it. CBC with its padding writes no such thing, so
// it is a short value, and the longer values that are spelt like it have no IV in them either.
import type { LegacyBlob } from '../engine/blob.js'
import { printableText } from '../engine/text.js'
import { type Finding, type Fit, isConvincing, knownIn } from './finding.js'
import { isPlainlyIv } from './first-block.js'
import type { Search } from './search.js'

/** A name for the spelling and the length of a blob, less `cut` bytes. Undefined for mere text. */
function shapeOf(blob: LegacyBlob | undefined, cut = 0): string | undefined {
  const bytes = blob?.bytes('bytes')
  if (!blob || !bytes || printableText(bytes) !== undefined) return undefined
  const { text } = blob
  const length = bytes.length - cut
  if (text === undefined) return `${length} bytes`
  if (blob.bytes('hex')) return `${length} in hex`
  // A word of 22 letters would pass for a block in base64 without its padding.
  return text.length % 4 === 0 ? `${length} in base64` : undefined
}

/** The findings whose first block such a sample shows to be data. */
export function besideLoneBlocks(fits: readonly Fit[], blobs: Search['blobs']): Finding[] {
  const convincing = fits.filter(({ findings }) => isConvincing(findings))
  const opened = new Set(convincing.flatMap(({ findings }) => findings.map(({ sample }) => sample)))
  return convincing.flatMap((fit) => {
    if (knownIn(fit).length > 0) return []
    const strays = blobs.filter(
      (blob, sample) => blob && !opened.has(sample) && !fit.candidate.reading.parse(blob),
    )
    const shapes = new Set(strays.flatMap((blob) => shapeOf(blob) ?? []))
    return fit.findings.filter(
      ({ sample, ciphertextLength, firstBlock }) =>
        firstBlock?.decrypted &&
        !isPlainlyIv(firstBlock) &&
        shapes.has(shapeOf(blobs[sample], ciphertextLength) ?? ''),
    )
  })
}
