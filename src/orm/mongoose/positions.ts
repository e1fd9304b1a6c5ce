// The positional $ stands for the element that the server tested last. It orders and joins its tests by
// their operators and names, which a search for tokens changes. So there must be no other test of an array.
import { isRecord } from '../../arguments.js'
import { isPattern } from './patterns.js'
import type { Table } from './schema.js'
import { guardedAt } from './shape.js'
import { isOperators } from './values.js'

const FINDS_NO_ELEMENT = ['$ne', '$nin', '$size']

/** The key of each test by which a filter may find an element. It is there twice if that is no single test. */
function testsIn(filter: unknown, isRequired = true): string[] {
  return Object.entries(isRecord(filter) ? filter : {}).flatMap(([key, given]) => {
    if (key.startsWith('$'))
      return [given].flat().flatMap((part) => testsIn(part, isRequired && key === '$and'))
    return Object.entries(isOperators(given) ? given : { $eq: given }).flatMap(
      ([name, operand]) => {
        if (name === '$options' || (isRequired && FINDS_NO_ELEMENT.includes(name))) return []
        const isSplit =
          Array.isArray(operand) && operand.some((one) => one == null || isPattern(one))
        const isSingle = isRequired && !isSplit && name !== '$all' && name !== '$not'
        return isSingle && !/\.\d+(\.|$)/.test(key) ? [key] : [key, key]
      },
    )
  })
}

/** `keys` are those of an update or a projection. */
export function checkPositions(keys: readonly string[], filter: unknown, table: Table): void {
  if (!keys.some((key) => /\.\$(\.|$)/.test(key))) return
  const tests = testsIn(filter).filter(table.mayHaveArray)
  const found = tests.flatMap((key) => guardedAt(table.shape, key))
  const encrypted = found.find(({ column }) => !column.index)
  if (encrypted && tests.length > 1)
    throw encrypted.column.error(
      'so the positional $ could stand for another element than on plaintext. Test no other array, and put the conditions on the element in one $elemMatch. Or use arrayFilters.',
    )
}
