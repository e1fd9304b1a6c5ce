// everseal inspect
import { existsSync } from 'node:fs'
import { inspect as readHeader } from '../../envelope/inspect.js'
import { formOf } from '../../envelope/stored.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import { utf8 } from '../../platform/bytes.js'
import { inMemory, openStored, type StoredInput } from '../input.js'
import { print } from '../output.js'
import { formatJson, formatTable } from '../terminal.js'

async function sizeOf({ size, pieces }: StoredInput): Promise<number> {
  if (size !== undefined) return size
  let counted = 0
  for await (const piece of pieces) counted += piece.length
  return counted
}

export async function inspect(file: string | undefined, flags: { json?: boolean }): Promise<void> {
  const isValue = file !== undefined && formOf(file) !== undefined && !existsSync(file)
  const input = isValue ? inMemory(utf8(file)) : await openStored(file, HIGHEST_LIMITS)
  const info = readHeader(input.head)
  if (formOf(input.head) === 'binary') info.size = await sizeOf(input)
  if (flags.json) return print(formatJson(info))

  const cost = Object.entries(info.cost ?? {}).map(([name, value]) => `${name}=${value}`)
  const rows = [
    ['suite', `${info.suite} (${info.suiteName ?? "an application's own"})`],
    ['key id', info.keyId ?? '(none)'],
    ['holds', `${info.stream ? 'a stream of ' : ''}${info.type}${info.padded ? ', padded' : ''}`],
    ['cost', info.cost && cost.join(' ')],
    ['salt', info.salt],
    ['epoch', info.epoch],
    ['metadata', info.metadata && formatJson(info.metadata)],
    ['size', `${info.size} bytes`],
  ]
  await print(formatTable(rows.filter(([, value]) => value !== undefined)))
}
