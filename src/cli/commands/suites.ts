import { DEFAULT_SUITE, suites } from '../../suites/registry.js'
import { print } from '../output.js'
import { formatJson, formatTable } from '../terminal.js'

export function listSuites(flags: { json?: boolean }): Promise<void> {
  if (flags.json) return print(formatJson(suites))
  const rows = suites.map(({ id, name, secret, deterministic }) => {
    const note = DEFAULT_SUITE[secret] === id ? 'the default for its secret' : ''
    return [id, name, secret, deterministic ? 'deterministic' : note]
  })
  return print(formatTable([['suite', 'name', 'secret', ''], ...rows]))
}
