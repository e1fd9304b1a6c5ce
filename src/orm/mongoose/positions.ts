// The positional $ stands for the element that the server tested last. It orders and simplifies its tests by
// their operators and names, which a search for tokens changes. So beside one, it may test an array only once.
import { isRecord } from '../../arguments.js'
import { isPattern } from './patterns.js'
import type { Table } from './schema.js'
import { guardedAt } from './shape.js'
import { isOperators } from './values.js'

const FINDS_NO_ELEMENT = ['$ne', '$nin', '$size', '$options']

/** `count` is how many elements it may find. What the server could split or rearrange counts as two. */
type Test = { key: string; count: number }

function countOf(key: string, operator: string, operand: unknown): number {
  if (FINDS_NO_ELEMENT.includes(operator)) return 0
  const isSplit = Array.isArray(operand) && operand.some((one) => one == null || isPattern(one))
  return isSplit || operator === '$all' || operator === '$not' || /\.\d+(\.|$)/.test(key) ? 2 : 1
}

function testsIn(filter: unknown, isRequired = true): Test[] {
  return Object.entries(isRecord(filter) ? filter : {}).flatMap(([key, given]) =>
    key.startsWith('$')
      ? [given].flat().flatMap((part) => testsIn(part, isRequired && key === '$and'))
      : Object.entries(isOperators(given) ? given : { $eq: given }).map((entry) => ({
          key,
          count: isRequired ? countOf(key, ...entry) : 2,
        })),
  )
}

/** `keys` are those of an update or a projection. */
export function checkPositions(keys: readonly string[], filter: unknown, table: Table): void {
  if (!keys.some((key) => /\.\$(\.|$)/.test(key))) return
  const tests = testsIn(filter)
  const found = tests.flatMap(({ key }) => guardedAt(table.shape, key))
  const encrypted = found.find(({ column }) => !column.index)
  const onArrays = tests.filter(({ key }) => table.mayHaveArray(key))
  if (encrypted && onArrays.reduce((sum, { count }) => sum + count, 0) > 1)
    throw encrypted.column.error(
      'so the positional $ could stand for another element than on plaintext. Test only one array, with one value or one $elemMatch. Or use arrayFilters.',
    )
}
