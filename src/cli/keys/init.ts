// keys init
import { invalidArgument } from '../../errors.js'
import { internalsOf } from '../../keys/keyset.js'
import { formatNext, printKeyset } from './listing.js'
import { findKeyset, type KeysFlags } from './project.js'
import { adviseOnTable } from './schema-tools.js'

interface Flags extends KeysFlags {
  import?: boolean
  fresh?: boolean
}

function keysToImport(flags: Flags): { keys: string } | undefined {
  const keys = flags.fresh ? undefined : process.env.EVERSEAL_KEYS
  if (keys && flags.import) return { keys }
  if (flags.import) throw invalidArgument('--import takes EVERSEAL_KEYS, which is not set.')
  if (!keys) return undefined
  throw invalidArgument(
    'EVERSEAL_KEYS is set, and a new keyset could not read what those keys wrote. Pass --import to take them in, or --fresh if no data of this keyset needs them.',
  )
}

export async function init(flags: Flags): Promise<void> {
  const keyset = await findKeyset(flags)
  await internalsOf(keyset).create(keysToImport(flags))
  const table = await adviseOnTable(keyset, flags)
  await printKeyset(keyset, flags, { table }, (listing) => [
    'The keyset was made.',
    ...listing,
    formatNext([
      ...(table?.advice.map(({ message }) => message) ?? []),
      'Keep the fingerprint with your settings, and with your recovery key.',
      keyset.wrappers.length === 1 &&
        'Add a second wrapper to the config, such as a recovery key, and run "everseal keys rewrap".',
      flags.import && 'Take EVERSEAL_KEYS away once every process uses the keyset.',
      'Back up the keyset, now and after every change, with "everseal keys export -o FILE". Without it, no wrapper can bring your data back.',
    ]),
  ])
}
