// everseal tenants, and how a tenant's failure is shown.
import { invalidArgument } from '../../errors.js'
import { primaryOf } from '../../keys/lifecycle.js'
import { inDatabaseOf } from '../../keys/stores/store.js'
import { internalsOfTenants, type TenantFailure, type Tenants } from '../../keys/tenants.js'
import { nameInFull } from '../../stores/sql/url.js'
import { findTenants } from '../config.js'
import { formatList, formatProse, plural, printReport } from '../database/report.js'
import { messageOf } from '../failure.js'
import { confirm } from '../prompt.js'
import { escapeControls, formatTable } from '../terminal.js'
import { formatNext, formatTime, type KeysFlags, loadKeysConfig, quoted } from './project.js'

const MOST_NAMED = 10

export function nameTenants(ids: readonly string[]): string {
  const more = ids.length - MOST_NAMED
  return quoted(ids.slice(0, MOST_NAMED)) + (more > 0 ? ` and ${more} more` : '')
}

/** Says each thing once, after the tenants that it is true of. */
export function byMessage(all: readonly (readonly [tenant: string, message: string])[]): string[] {
  const groups = new Map<string, string[]>()
  for (const [tenant, message] of all) {
    if (!groups.has(message)) groups.set(message, [])
    groups.get(message)?.push(tenant)
  }
  return [...groups].map(([message, ids]) => `${nameTenants(ids)}: ${message}`)
}

export function describeFailures(failures: readonly TenantFailure[]): string | false {
  const all = failures.map(
    ({ tenant, error }) => [tenant, `${messageOf(error)} [${error.code}]`] as const,
  )
  return formatList('These tenants failed:', byMessage(all))
}

/** An error may carry a keyset, or a cause that quotes anything. */
export function inJson(report: { failures: readonly TenantFailure[] }): object {
  const failures = report.failures.map(({ tenant, error }) => ({
    tenant,
    error: { code: error.code, message: messageOf(error) },
  }))
  return { ...report, failures }
}

async function tenantsOf(flags: KeysFlags): Promise<Tenants> {
  const config = await loadKeysConfig(flags, 'tenants')
  const tenants = await findTenants(config)
  if (tenants !== undefined) return tenants
  throw invalidArgument(
    `${config.path} must export the result of createTenants() as "tenants", or give it to defineColumns().`,
  )
}

export async function list(flags: KeysFlags): Promise<void> {
  const tenants = await (await tenantsOf(flags)).list()
  const rows = tenants.map(({ id, shredded, keys, wrappers }) => {
    if (shredded) return [id, `shredded ${formatTime(shredded)}`, '', '']
    const others = keys.filter(({ state }) => state !== 'primary' && state !== 'destroyed')
    const states = others.map((key) => `${key.id} (${key.state})`)
    return [id, primaryOf(keys).id, states.join(', '), wrappers.join(', ')]
  })
  const shredded = tenants.filter((one) => one.shredded).length
  await printReport({ tenants }, flags, () => [
    rows.length > 0 && formatTable([['tenant', 'primary key', 'other keys', 'wrappers'], ...rows]),
    `${plural(tenants.length, 'tenant')}, ${shredded} of them shredded.`,
  ])
}

export async function create(id: string, flags: KeysFlags): Promise<void> {
  const tenants = await tenantsOf(flags)
  const { fingerprint } = await tenants.create(id)
  await printReport({ tenant: id, fingerprint }, flags, () => [
    `The tenant ${quoted([id])} was created, with the fingerprint ${fingerprint}.`,
    formatNext([
      internalsOfTenants(tenants).isPinned &&
        'Pin that fingerprint, or the tenant will be refused.',
      "Back up the tenants' store. Without its keyset, no wrapper can bring a tenant's data back.",
    ]),
  ])
}

export async function shred(id: string, flags: KeysFlags & { yes?: boolean }): Promise<void> {
  const tenants = await tenantsOf(flags)
  if (!flags.yes) {
    const { store } = internalsOfTenants(tenants)
    const place = store.localPath ?? nameInFull(await inDatabaseOf(store)?.currentDb(), undefined)
    const warning = `The keys of the tenant ${quoted([id])}${place ? ` in ${escapeControls(place)}` : ''} will be destroyed. Its data will be lost for good, and its id cannot be used again.`
    await confirm(
      `${formatProse(warning)}\n`,
      `${warning} There is no terminal to ask on. Pass --yes to go on.`,
    )
  }
  await tenants.shred(id)
  await printReport({ tenant: id, shredded: true }, flags, () => [
    `The tenant ${quoted([id])} is shredded.`,
    formatNext([
      'Running processes can read its data until their cache.ttlMs has passed.',
      "Backups of the tenants' store still hold its keys. If you restore one, shred the tenant again.",
      'Run "everseal scan", which reports any of its values that were not under its keys. Tokens that a shared index key made are left too.',
    ]),
  ])
}
