// What one row holds, and which of the keyring's secrets it needs.
import { inspect, isEnvelope, type Stored } from '../../envelope/index.js'
import type { Door, Provenance } from '../../keyring/door.js'
import type { Task } from '../../task.js'
import type { Row } from '../store/rows.js'
import type { Binding } from './binding.js'
import { asProblem, NOT_STORED_DATA, type Problem } from './failures.js'
import type { CheckIndex, IndexCheck } from './index-column.js'
import { suspicionOf } from './suspicion.js'

export interface Finding extends Partial<Provenance> {
  readonly format: string
  readonly index?: IndexCheck | undefined
  readonly problem?: Problem | undefined
}

function ofUnreadable(value: Stored, problem: Problem): Finding {
  try {
    const { suite, keyId } = inspect(value)
    return { format: 'everseal', suite, keyId, problem }
  } catch {
    return { format: 'unknown', problem }
  }
}

export function* examine(
  door: Door,
  binding: Binding | undefined,
  checkIndex: CheckIndex | undefined,
  row: Row,
): Task<Finding> {
  const { key } = row
  const [value, token] = row.cells
  if (value == null || typeof value === 'number' || typeof value === 'bigint')
    return { format: 'unknown', problem: NOT_STORED_DATA }
  try {
    if (binding === undefined && isEnvelope(value))
      return { format: 'everseal', ...(yield* door.checkKey(value)) }
    const call = { context: binding?.contextOf(key) ?? [], limits: door.limits }
    const { contents, ...origin } = yield* door.open(value, call)
    const found: Finding =
      origin.kind === 'envelope'
        ? { format: 'everseal', ...origin }
        : {
            format: origin.format,
            isStale: true,
            problem: suspicionOf(origin.format, contents.value),
          }
    const index = checkIndex?.(contents.value, token)
    contents.plaintext.fill(0)
    return { ...found, index, problem: found.problem ?? index?.problem }
  } catch (error) {
    door.checkAlive()
    return ofUnreadable(value, asProblem(error))
  }
}
