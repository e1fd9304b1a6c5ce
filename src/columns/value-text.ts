// Integers, booleans and dates as databases spell them. SUITES.md specifies what is accepted.
import type { Parsed } from '../exact.js'

export function parseInteger(text: string): Parsed<number> | undefined {
  const value = Number(text)
  const isInteger = /^[+-]?\d+(\.0+)?$/.test(text) && Number.isSafeInteger(value)
  return isInteger ? { value: value + 0, isExact: true } : undefined
}

export function parseBoolean(text: string): Parsed<boolean> | undefined {
  const value = /^(true|t|1)$/i.test(text)
  return value || /^(false|f|0)$/i.test(text) ? { value, isExact: true } : undefined
}

const DATE =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:\.(\d+))?)? ?(?:Z|([+-])(\d\d)(?::?([0-5]\d))?(?::([0-5]\d))?)?)?$/

/** A time without a zone is UTC. */
export function parseDate(text: string): Parsed<Date> | undefined {
  const [, day, time = '00:00', seconds = '00', fraction = '', sign, ...zone] =
    DATE.exec(text) ?? []
  const iso = `${day}T${time}:${seconds}.${fraction.padEnd(3, '0').slice(0, 3)}Z`
  const local = new Date(iso)
  // Date would take the 30th of February for a day in March.
  if (local.toJSON() !== iso) return undefined
  const offset = zone.reduce((sum, part) => sum * 60 + Number(part ?? 0), 0)
  const value = new Date(local.getTime() - (sign === '-' ? -offset : offset) * 1000)
  return { value, isExact: !/[1-9]/.test(fraction.slice(3)) }
}

export function spellDate(date: Date): string {
  return date.toISOString().replace('T00:00:00.000Z', '')
}
