// A value of any type as text that loses nothing, whatever the session's settings.

/** The setting lasts until the transaction ends, so this suits only those that harm nobody. */
const withSetting = (name: string, value: string, text: string): string =>
  `(CASE WHEN set_config('${name}', '${value}', true) IS NOT NULL THEN ${text} END)`

const viaJson = (sql: string): string => `(to_json(${sql}) #>> '{}')`

/** What a query shows. A cast to text may differ: that of an inet adds a netmask. */
const asShown = (sql: string): string =>
  // IS NULL would also hold for a row of NULLs.
  `(CASE WHEN num_nulls(${sql}) = 0 THEN format('%s', ${sql}) END)`

/** The server avoids a spelling that lies halfway between two doubles, and so has 9.999999999999999e+22 for 1e+23. */
function shortestDouble(sql: string): string {
  const shorter = [14, 15].map((places) => {
    const text = `to_char(${sql}, '9.${'9'.repeat(places)}EEEE')`
    return `WHEN ${text}::float8 = ${sql} THEN regexp_replace(ltrim(${text}), '[.]?0*e', 'e')`
  })
  return `CASE WHEN abs(${sql}) NOT BETWEEN 1e16 AND 1e41 THEN ${sql}::text ${shorter.join(' ')} ELSE ${sql}::text END`
}

function isoDuration(sql: string): string {
  const units = { year: 'Y', month: 'M', day: 'DT', hour: 'H', minute: 'M', second: 'S' }
  const parts = Object.entries(units).map(
    ([field, unit]) => `trim_scale(extract(${field} FROM ${sql})::numeric)::text || '${unit}'`,
  )
  return `(CASE WHEN isfinite(${sql}) THEN 'P' || ${parts.join(' || ')} ELSE ${sql}::text END)`
}

/** `column` is an expression, and `base` the `typname` of its type beneath any domains. */
export function spelling(column: string, base: string): string {
  if (base === 'date' || base === 'timestamp') return viaJson(column)
  if (base === 'timestamptz')
    return `regexp_replace(${viaJson(`${column} AT TIME ZONE 'UTC'`)}, '([0-9])( BC|)$', E'\\\\1+00:00\\\\2')`
  if (base === 'interval') return isoDuration(column)
  if (base === 'money') return `${column}::numeric::text`
  if (/^(int[248]|numeric|bool|uuid|time|timetz)$/.test(base)) return `${column}::text`
  if (/^(date|ts|tstz)(multi)?range$/.test(base))
    return withSetting('DateStyle', 'ISO', `${column}::text`)
  if (base === 'float8') return withSetting('extra_float_digits', '1', shortestDouble(column))
  // Anything else may have floats in it. The name of an array's type begins with an underscore.
  const text = base.startsWith('_') ? `to_json(${column})::text` : asShown(column)
  return withSetting('extra_float_digits', '1', text)
}
