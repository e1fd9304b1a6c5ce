import { expect, test } from 'vitest'
import { conjunctsAround } from '../../src/orm/conjuncts.js'

test.each([
  ['WHERE a = 1 AND @ AND b', ['a = 1', 'b']],
  ['WHERE (a AND (b AND c)) AND (d OR @ AND e) ORDER BY f', ['a', 'b', 'c', 'e']],
  ['WHERE a AND b OR @', []],
  ['WHERE a AND (b OR c) AND @', ['a', '(b OR c)']],
  ['WHERE a AND NOT (b AND @)', ['a']],
  ['WHERE a AND (b AND @) IS NULL', ['a']],
  ['WHERE a BETWEEN 1 AND 2 AND @', ['a BETWEEN 1 AND 2']],
  ['WHERE CASE WHEN a AND @ AND b THEN 0 ELSE 1 END', []],
  ["WHERE a = ' OR ' AND p.order = :limit AND @", ["a = ' OR '", 'p.order = :limit']],
  ['WHERE @ AND a IS DISTINCT FROM b', ['a IS DISTINCT FROM b']],
  ['WHERE a AND b || c AND @', []],
  ['WHERE a AND b IN (SELECT c FROM t WHERE d AND @)', ['d']],
  ['SELECT a AND @ FROM t WHERE b', []],
  ['FROM t LEFT JOIN u ON a AND @ LEFT JOIN v ON b WHERE c', ['a']],
])('beside the @ in %s, these must hold: %j', (sql, expected) => {
  expect(conjunctsAround(sql, sql.indexOf('@')).map((span) => sql.slice(...span))).toEqual(expected)
})
