// Joins the tables of several runs, and writes them as Markdown.

const FIGURE = /^(-?[\d,]+(?:\.\d+)?)(\D.*)?$/

const numberOf = (cell) => Number.parseFloat(cell.replaceAll(',', ''))

/** One cell as every run had it, or from its least figure to its greatest. */
function range(cells) {
  const distinct = [...new Set(cells.map(String))]
  if (distinct.length === 1) return distinct[0]
  if (!distinct.every((cell) => FIGURE.test(cell)))
    throw new Error(`The runs disagree: ${distinct.join(', ')}`)
  const sorted = distinct.toSorted((a, b) => numberOf(a) - numberOf(b))
  return `${FIGURE.exec(sorted[0])[1]}-${sorted.at(-1)}`
}

/** `runs` holds the same table from each run. */
export function markdown(runs) {
  const [{ title, head, rows }] = runs
  const body = rows.map((row, y) => row.map((_, x) => range(runs.map((run) => run.rows[y][x]))))
  const widths = head.map((name, x) =>
    Math.max(4, name.length, ...body.map((row) => row[x].length)),
  )
  const rule = widths.map((width, x) => (x === 0 ? '-' : ':').padStart(width, '-'))
  const pad = (cell, x) => (x === 0 ? cell.padEnd(widths[x]) : cell.padStart(widths[x]))
  const lines = [head, rule, ...body].map((cells) => `| ${cells.map(pad).join(' | ')} |`)
  return [`\n### ${title}\n`, ...lines].join('\n')
}
