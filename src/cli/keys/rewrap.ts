// keys rewrap, for the config's keyset and its tenants.
import { invalidArgument } from '../../errors.js'
import { internalsOf, type Keyset } from '../../keys/keyset.js'
import { callService, serviceError } from '../../keys/service.js'
import { checkWritable } from '../../keys/stored.js'
import { inDatabaseOf } from '../../keys/stores/store.js'
import { internalsOfTenants, type RewrapTenantsReport, type Tenants } from '../../keys/tenants.js'
import type { WrapperDifference } from '../../keys/wrapping.js'
import { type Config, findKeyset, findTenants, keysetOf } from '../config.js'
import { formatList, formatProse, plural, printReport, type Sections } from '../database/report.js'
import { EXIT } from '../failure.js'
import { confirm } from '../prompt.js'
import { notify } from '../terminal.js'
import {
  BACK_UP,
  deployStep,
  describeDifference,
  formatNext,
  type KeysFlags,
  loadKeysConfig,
  printKeyset,
  quoted,
} from './project.js'
import { describeFailures, inJson } from './tenants.js'

interface Flags extends KeysFlags {
  yes?: boolean
  force?: boolean
  /** False for --no-tenants. */
  tenants: boolean
}

const APART = "To rewrap only the config's own keyset, pass --no-tenants."

function confirmDropping(changes: readonly string[]): Promise<void> {
  const warning = 'A process or a recovery key that relies on a wrapper which goes is locked out.'
  return confirm(
    `${formatList('Rewrapping will:', changes)}\n\n${formatProse(warning)}\n`,
    `Rewrapping would: ${changes.join(' ')} There is no terminal to ask on. Pass --yes to go on.`,
  )
}

function confirmPinned(pins: readonly string[]): Promise<void> {
  const request =
    'The fingerprint will change from the first of these to the second. Pin both in every process before you go on, and leave this command waiting meanwhile.'
  return confirm(
    `${formatProse(request)}\n\n  ${pins.join(',')}\n`,
    'The fingerprint is pinned, and there is no terminal on which to wait while you pin the new one. With --force it is saved at once, and processes refuse the keyset until they have the new pin.',
  )
}

const isDropping = ({ dropped, unchecked }: WrapperDifference): boolean =>
  dropped.length + unchecked.length > 0

async function rewrapKeyset(keyset: Keyset, flags: Flags): Promise<WrapperDifference> {
  await keyset.ready()
  const { source, compareWrappers } = internalsOf(keyset)
  const { fingerprint } = keyset
  checkWritable(source)
  const difference = await compareWrappers()
  if (isDropping(difference) && !flags.yes) await confirmDropping(describeDifference(difference))
  await keyset.rewrap(source.wrappers, {
    async beforeSave(next) {
      if (keyset.fingerprint !== fingerprint)
        throw serviceError('Someone else rewrapped the keyset meanwhile. Try again.', true)
      if (source.pins !== undefined && !flags.force) await confirmPinned([fingerprint, next])
    },
  })
  return difference
}

/** It comes before any change. */
async function checkTenants(tenants: Tenants, { force }: Flags): Promise<void> {
  const { isPinned } = internalsOfTenants(tenants)
  if (isPinned && !force)
    throw invalidArgument(
      `The tenants' fingerprints are pinned, and a rewrap changes them. Call tenants.rewrap(), and pin each in its beforeSave. With --force they are printed and saved at once, and processes refuse each tenant until they have its new pin. ${APART}`,
    )
  await internalsOfTenants(tenants)
    .ids()
    .catch((error) => {
      const isRefusal = ['UNSUPPORTED', 'INVALID_ARGUMENT'].includes(error?.code)
      throw isRefusal ? invalidArgument(`${error.message} ${APART}`) : error
    })
}

/** Tenants that are made in another module share the keyset's table, and most likely its master key. */
async function checkNoneLeftOut(keyset: Keyset, { path }: Config): Promise<void> {
  const { source } = internalsOf(keyset)
  const { store, name } = source
  if (!inDatabaseOf(store)) return
  const ids = await callService('The store', source, (signal) => store.list?.({ name, signal }))
  if (ids?.length)
    throw invalidArgument(
      `The store also holds ${plural(ids.length, 'tenant')}, which would keep the earlier wrappers. Export the result of createTenants() from ${path} as "tenants". ${APART}`,
    )
}

async function rewrapTenants(tenants: Tenants, flags: Flags): Promise<RewrapTenantsReport> {
  let mayDrop = flags.yes
  const report = await tenants.rewrap({
    async beforeSave({ tenant, fingerprint, dropped }) {
      if (dropped.length > 0 && !mayDrop) {
        await confirmDropping([
          `Drop ${quoted(dropped)} from the tenant ${quoted([tenant])}, and from every tenant whatever the config does not give it.`,
        ])
        mayDrop = true
      }
      // Now, so that none is lost if the command is killed.
      if (internalsOfTenants(tenants).isPinned)
        notify(`Pin ${fingerprint} for the tenant ${quoted([tenant])}.`)
    },
  })
  if (!report.done) process.exitCode = EXIT.data
  return report
}

function describeTenants({ done, rewrapped, shredded, failures }: RewrapTenantsReport): Sections {
  const counts = `${plural(rewrapped.length, 'tenant')} rewrapped, ${shredded.length} shredded, ${failures.length} failed.`
  const advice = done
    ? "Earlier backups of the tenants' store open with the earlier wrappers, so keep their keys as long."
    : 'Keep the earlier master key, as those that failed may need it. Deal with them, and rewrap again.'
  return [describeFailures(failures), formatProse(`${counts} ${advice}`)]
}

export async function rewrap(flags: Flags): Promise<void> {
  const config = await loadKeysConfig(flags)
  const tenants = flags.tenants ? await findTenants(config) : undefined
  if (tenants) await checkTenants(tenants, flags)
  const keyset = await (tenants ? findKeyset : keysetOf)(config)
  if (keyset && flags.tenants && !tenants) await checkNoneLeftOut(keyset, config)
  const difference = keyset && (await rewrapKeyset(keyset, flags))
  // Were the tenants to fail or be refused, nothing else would tell of this change.
  if (keyset && tenants)
    notify(`The keyset was rewrapped, and has the fingerprint ${keyset.fingerprint}.`)
  const report = tenants && (await rewrapTenants(tenants, flags))
  const more = report && { tenants: inJson(report) }
  const ofTenants = report ? describeTenants(report) : []
  if (!keyset || !difference) return printReport({ ...more }, flags, () => ofTenants)

  await printKeyset(keyset, flags, { difference, ...more }, (listing) => [
    formatList('The keyset was rewrapped, so as to:', describeDifference(difference)) ||
      'The keyset was rewrapped, for the same wrappers.',
    ...listing,
    ...ofTenants,
    formatNext([
      internalsOf(keyset).source.pins !== undefined &&
        'Pin the new fingerprint in every process. Unpin the old once all have this revision.',
      deployStep(keyset),
      `${BACK_UP} Keep the new fingerprint with your recovery key.`,
      isDropping(difference) &&
        'Earlier backups open with the earlier wrappers, so keep their keys as long.',
      isDropping(difference) &&
        `No other keyset was rewrapped, ${report ? "apart from these tenants'" : "not even a tenant's"}. Rewrap every one that uses an earlier wrapper before you delete that wrapper's key, or its data is lost.`,
    ]),
  ])
}
