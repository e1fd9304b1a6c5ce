// A value of any type as text that loses nothing, whatever the session's settings.

/** The setting lasts until the transaction ends, so this suits only those that harm nobody. */
const withSetting = (name: string, value: string, text: string): string =>
  `(CASE WHEN set_config('${name}', '${value}', true) IS NOT NULL THEN ${text} END)`

const viaJson = (sql: string): string => `(to_json(${sql}) #>> '{}')`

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
  // Anything else may have floats in it. The name of an array's type begins with an underscore.
  const text = base.startsWith('_') ? `to_json(${column})::text` : `${column}::text`
  return withSetting('extra_float_digits', '1', text)
}
