// The positional $ stands for the element that the server tested last. It orders its tests by their
// operators and names, which a search for tokens changes, and takes no element from an $or.
import { overlap } from '../../stores/mongodb/paths.js'
import { isPattern } from './patterns.js'
import { type Conjunct, conditionsOf } from './scope.js'
import { guardedAt, type Shape } from './shape.js'
import { isOperators } from './values.js'

const FINDS_NO_ELEMENT = ['$ne', '$nin', '$not', '$size', '$options']

/** The operator of each test by which a condition can find an element. */
function testsOf([, given]: Conjunct): string[] {
  return Object.entries(isOperators(given) ? given : { $eq: given }).flatMap(([name, operand]) => {
    const isSplit =
      Array.isArray(operand) &&
      (name === '$all' || operand.some((one) => one == null || isPattern(one)))
    return FINDS_NO_ELEMENT.includes(name) ? [] : isSplit ? operand.map(() => name) : [name]
  })
}

/** `keys` are those of an update or a projection. */
export function checkPositions(keys: readonly string[], filter: unknown, shape: Shape): void {
  const arrays = keys.flatMap((key) => /^.+?(?=\.\$(?:\.|$))/.exec(key) ?? [])
  if (arrays.length === 0) return
  const tests = conditionsOf(filter).flatMap((condition) => {
    const [key] = condition
    const found = guardedAt(shape, key).find(
      ({ column, hops, rest }) => !column.index && (hops.length > 0 || rest.join() === '*'),
    )
    const counts = found || arrays.some((array) => overlap(array, key))
    return counts ? testsOf(condition).map((name) => name !== '$elemMatch' && found) : []
  })
  const encrypted = tests.find(Boolean)
  if (encrypted && tests.length > 1)
    throw encrypted.column.error(
      'so the positional $ could stand for another element than on plaintext. Put the conditions on the element in one $elemMatch.',
    )
}
