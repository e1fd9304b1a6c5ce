// Which fits are offered, and in what order.
import { type Fit, isRepeatedBy, knownIn } from './finding.js'
import { likeness } from './text-likeness.js'
import { holds } from './warnings.js'

/** The bytes of ciphertext that it turns into results. A block that it takes for an IV is not one. */
function explainedBy({ findings, lacksIv }: Fit): number {
  return lacksIv ? -1 : findings.reduce((sum, one) => sum + one.ciphertextLength, 0)
}

const isProven = ({ findings }: Fit): boolean => findings.every((one) => one.isProven)

/** What speaks for a fit, the weightiest first. */
function meritsOf(fit: Fit): number[] {
  const { findings, candidate } = fit
  return [
    explainedBy(fit),
    findings.length,
    Number(isProven(fit)),
    Number(!holds(fit, 'padding')),
    // This decides between readings that give different text, as two IVs do.
    findings.reduce((sum, { excerpt }) => sum + likeness(excerpt), 0),
    -Object.keys({ ...candidate.options, ...candidate.secretOptions }).length,
  ]
}

/** Whether `fit` adds nothing to one that is ranked above it. */
function isOutdone(fit: Fit, better: Fit): boolean {
  const samples = new Set(better.findings.map(({ sample }) => sample))
  if (better.lacksIv || !fit.findings.every(({ sample }) => samples.has(sample))) return false
  if (isProven(fit) && !isProven(better)) return false
  return (
    explainedBy(better) > explainedBy(fit) ||
    (holds(fit, 'padding') && !holds(better, 'padding')) ||
    (better.candidate.format === fit.candidate.format && isRepeatedBy(fit, better))
  )
}

/** Where some fits give the known value, those that read its sample as anything else are wrong. */
function uncontradicted(fits: readonly Fit[]): Fit[] {
  const samples = new Set(fits.flatMap(knownIn).map(({ sample }) => sample))
  return fits.filter(
    (fit) => knownIn(fit).length > 0 || !fit.findings.some(({ sample }) => samples.has(sample)),
  )
}

export function ranked(fits: readonly Fit[]): Fit[] {
  const sorted = uncontradicted(fits)
    .map((fit) => ({ fit, merits: meritsOf(fit) }))
    .sort((a, b) => b.merits.map((merit, i) => merit - (a.merits[i] as number)).find(Boolean) ?? 0)
  const offered: Fit[] = []
  for (const { fit } of sorted) {
    if (!offered.some((better) => isOutdone(fit, better))) offered.push(fit)
  }
  return offered
}
