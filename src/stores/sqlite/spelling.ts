// A number in a form that loses nothing.

/** `column` is an expression. A REAL stays a number, as SQLite spells one with too few digits or too many. */
export function spelling(column: string): string {
  return `CASE typeof(${column}) WHEN 'real' THEN ${column} ELSE CAST(${column} AS TEXT) END`
}
