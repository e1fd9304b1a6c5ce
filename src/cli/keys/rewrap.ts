// keys rewrap

import { internalsOf } from '../../keys/keyset.js'
import { serviceError } from '../../keys/service.js'
import { checkWritable } from '../../keys/stored.js'
import { formatItem, formatList } from '../database/layout.js'
import { confirm } from '../prompt.js'
import { BACK_UP, deployStep, describeDifference, formatNext, printKeyset } from './listing.js'
import { type KeysFlags, openProject } from './project.js'

interface Flags extends KeysFlags {
  yes?: boolean
  force?: boolean
}

function confirmDropping(changes: readonly string[]): Promise<void> {
  const warning = 'A process or a recovery key that relies on a wrapper which goes is locked out.'
  return confirm(
    `${formatList('Rewrapping will:', changes)}\n\n${formatItem(warning, '')}\n`,
    `Rewrapping would: ${changes.join(' ')} There is no terminal to ask on. Pass --yes to go on.`,
  )
}

function confirmPinned(pins: readonly string[]): Promise<void> {
  const request =
    'The fingerprint will change from the first of these to the second. Pin both in every process before you go on, and leave this command waiting meanwhile.'
  return confirm(
    `${formatItem(request, '')}\n\n  ${pins.join(',')}\n`,
    'The fingerprint is pinned, and there is no terminal on which to wait while you pin the new one. With --force it is saved at once, and processes refuse the keyset until they have the new pin.',
  )
}

export async function rewrap(flags: Flags): Promise<void> {
  const { keyset } = await openProject(flags)
  const { source, compareWrappers } = internalsOf(keyset)
  const { fingerprint } = keyset
  checkWritable(source)
  const difference = await compareWrappers()
  const changes = describeDifference(difference)
  const isDropping = difference.dropped.length + difference.unchecked.length > 0
  if (isDropping && !flags.yes) await confirmDropping(changes)

  const isPinned = source.pins !== undefined
  await keyset.rewrap(source.wrappers, {
    async beforeSave(next) {
      if (keyset.fingerprint !== fingerprint)
        throw serviceError('Someone else rewrapped the keyset meanwhile. Try again.', true)
      if (isPinned && !flags.force) await confirmPinned([fingerprint, next])
    },
  })
  await printKeyset(keyset, flags, { difference }, (listing) => [
    formatList('The keyset was rewrapped, so as to:', changes) ||
      'The keyset was rewrapped, for the same wrappers.',
    ...listing,
    formatNext([
      isPinned &&
        'Pin the new fingerprint in every process. Unpin the old once all have this revision.',
      deployStep(keyset),
      `${BACK_UP} Keep the new fingerprint with your recovery key.`,
      isDropping && 'Earlier backups open with the earlier wrappers, so keep their keys as long.',
      isDropping &&
        "No other keyset was rewrapped, not even a tenant's. Rewrap every one that uses an earlier wrapper before you delete that wrapper's key, or its data is lost.",
    ]),
  ])
}
