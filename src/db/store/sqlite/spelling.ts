// A number as text that loses nothing.

/** `column` is an expression. Older versions of SQLite spell a REAL with only 15 digits. */
export function spelling(column: string): string {
  const text = `CAST(${column} AS TEXT)`
  return `CASE WHEN typeof(${column}) = 'real' AND CAST(${text} AS REAL) <> ${column} THEN printf('%!.17g', ${column}) ELSE ${text} END`
}
