// Draws docs/benchmarks.svg from the tables of docs/benchmarks.md, so that the two cannot disagree.
import { readFileSync, writeFileSync } from 'node:fs'

const docs = new URL('../docs/', import.meta.url)
const rows = readFileSync(new URL('benchmarks.md', docs), 'utf8')
  .split('\n')
  .map((line) =>
    line
      .split('|')
      .map((cell) => cell.trim())
      .slice(1),
  )

/** A cell of the first row whose name begins with `name`. */
function cell(name, column) {
  return rows.find((row) => row[0]?.startsWith(name))[column]
}

function fieldBars(column, peers) {
  return ['everseal suite 5', 'everseal suite 4', 'hand-written', '@47ng/cloak', ...peers].map(
    (name) => [name, cell(name, column)],
  )
}

const PANELS = {
  'A 64-byte round trip, µs': fieldBars(1, []),
  'Those 64 bytes as stored, characters': fieldBars(4, ['jose', 'AWS Encryption SDK']),
  'Encrypting 512 MiB to /dev/null, s': ['everseal', 'age', 'age-encryption'].map((name, i) => [
    name,
    cell('encrypt to /dev/null', i + 1),
  ]),
}

const LINE = 22
const BAR_LEFT = 160
const BAR_WIDTH = 360

/** A bar reaches the middle of a range. */
function numberOf(text) {
  const [least, most = least] = text.replaceAll(',', '').split('-').map(Number)
  return (least + most) / 2
}

const shapes = []
let y = 0
for (const [title, bars] of Object.entries(PANELS)) {
  y += 1.5 * LINE
  shapes.push(
    `<text x="16" y="${y}"><tspan font-weight="bold">${title}</tspan> (less is better)</text>`,
  )
  const most = Math.max(...bars.map(([, value]) => numberOf(value)))
  for (const [name, value] of bars) {
    y += LINE
    const width = Math.round((BAR_WIDTH * numberOf(value)) / most)
    const fill = name.startsWith('everseal') ? '#1f6feb' : '#9aa4af'
    shapes.push(
      `<text x="${BAR_LEFT - 8}" y="${y}" text-anchor="end">${name}</text>`,
      `<rect x="${BAR_LEFT}" y="${y - 12}" width="${width}" height="15" fill="${fill}"/>`,
      `<text x="${BAR_LEFT + width + 6}" y="${y}">${value}</text>`,
    )
  }
}

writeFileSync(
  new URL('benchmarks.svg', docs),
  `<svg xmlns="http://www.w3.org/2000/svg" width="620" height="${y + LINE}" font-family="sans-serif" font-size="13">
<title>everseal beside its peers</title>
<rect width="100%" height="100%" fill="white"/>
${shapes.join('\n')}
</svg>
`,
)
