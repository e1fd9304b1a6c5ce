// Connects to PostgreSQL as a URL asks, with libpq's variables as its defaults.

import type { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import { EversealError } from '../../errors.js'
import {
  ask,
  type Closable,
  CONNECT_TIMEOUT_MS,
  type Connection,
  driverLacks,
  type Lease,
  loadDriver,
  ownLease,
  type Waits,
  waitFor,
} from '../sql/connection.js'
import { rethrowAfter } from '../sql/errors.js'
import {
  checkAuthority,
  connectWithTls,
  FRAMEWORK_HINTS,
  PRISMA_TUNING,
  settleTls,
  TLS_CHAIN,
  TLS_FULL,
  TLS_OFF,
  TLS_ON,
  TLS_SWITCH,
  TLS_UNCHECKED,
  type Tls,
  type TlsAdvice,
  type TlsDemand,
  takeSslAccept,
  takeTlsFiles,
  UrlParameters,
} from '../sql/url.js'
import { type PostgresClient, postgres } from './dialect.js'

interface PostgresSettings {
  /** With only the parameters that `pg` honours. */
  readonly connectionString: string
  readonly schema: string | undefined
  readonly tls: Tls
  readonly negotiation: 'postgres' | 'direct' | undefined
  readonly channelBinding: 'disable' | 'prefer' | 'require' | undefined
  /** A condition that the session must meet. */
  readonly sessionCheck: string | undefined
  readonly timeoutMs: number
}

const FOR_DRIVER = [
  ...['host', 'port', 'user', 'password', 'options', 'client_encoding'],
  ...['application_name', 'fallback_application_name'],
  ...['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout', 'query_timeout'],
]

const HARMLESS = [
  ...PRISMA_TUNING,
  ...FRAMEWORK_HINTS,
  // Times are read in UTC, whatever the session's zone.
  'timezone',
  ...['keepalives', 'keepalives_idle', 'keepalives_interval', 'keepalives_count'],
  // The last is a label in Supabase's URLs.
  ...['tcp_user_timeout', 'supa'],
]

const VARIABLES = {
  channel_binding: 'PGCHANNELBINDING',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  gssencmode: 'PGGSSENCMODE',
  require_auth: 'PGREQUIREAUTH',
  requirepeer: 'PGREQUIREPEER',
  sslnegotiation: 'PGSSLNEGOTIATION',
  target_session_attrs: 'PGTARGETSESSIONATTRS',
}

/** These ask for no TLS by themselves. */
const TLS_VARIABLES = {
  sslrootcert: 'PGSSLROOTCERT',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslcrl: 'PGSSLCRL',
  sslcrldir: 'PGSSLCRLDIR',
  sslcertmode: 'PGSSLCERTMODE',
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
}

/** As in `pg`, and unlike psql, every mode that encrypts also checks the certificate in full. */
const MODES = {
  disable: TLS_OFF,
  allow: TLS_ON,
  prefer: TLS_ON,
  require: TLS_ON,
  'verify-ca': TLS_FULL,
  'verify-full': TLS_FULL,
  'no-verify': TLS_UNCHECKED,
}
const LENIENT: TlsDemand = { encrypt: true, isLenient: true }
const LIBPQ_MODES = { ...MODES, prefer: LENIENT, require: LENIENT, 'verify-ca': TLS_CHAIN }
const VARIABLE_MODES = { ...MODES, allow: { encrypt: 'if offered', isLenient: true } } as const

const SESSION_CHECKS = {
  any: undefined,
  'prefer-standby': undefined,
  'read-write': "current_setting('transaction_read_only') = 'off'",
  'read-only': "current_setting('transaction_read_only') = 'on'",
  primary: 'NOT pg_is_in_recovery()',
  standby: 'pg_is_in_recovery()',
}

function takeModes(parameters: UrlParameters): (TlsDemand | undefined)[] {
  const isLibpq = parameters.takeChoice('uselibpqcompat', { true: true, false: false })
  const hasFile = ['sslcert', 'sslkey', 'sslrootcert'].some((name) => parameters.has(name))
  const isInUrl = hasFile || parameters.has('sslmode') || parameters.has('ssl')
  if (!isInUrl) {
    parameters.defaultTo('sslmode', 'PGSSLMODE')
    parameters.defaultTo('requiressl', 'PGREQUIRESSL')
  }
  const urlModes = isLibpq ? LIBPQ_MODES : MODES
  const mode = parameters.takeChoice('sslmode', isInUrl ? urlModes : VARIABLE_MODES)
  return [
    mode ?? (hasFile ? TLS_ON : undefined),
    parameters.takeChoice('ssl', { ...TLS_SWITCH, require: TLS_ON, 'no-verify': TLS_UNCHECKED }),
    parameters.takeChoice('requiressl', { 1: TLS_ON, 0: undefined }),
    takeSslAccept(parameters),
  ]
}

async function takeTls(parameters: UrlParameters, isNeeded: boolean): Promise<Tls> {
  const demands = [...takeModes(parameters), isNeeded ? TLS_ON : undefined]
  if (settleTls(demands, {}).encrypt) {
    for (const [name, variable] of Object.entries(TLS_VARIABLES))
      parameters.defaultTo(name, variable)
  }
  if (parameters.get('sslrootcert') === 'system') {
    parameters.take('sslrootcert')
    demands.push(TLS_FULL)
  }
  const tls = settleTls(demands, await takeTlsFiles(parameters, 'sslrootcert'))
  checkAuthority(tls, 'sslrootcert')
  return tls
}

export async function readPostgresUrl(url: string): Promise<PostgresSettings> {
  const parameters = new UrlParameters(url)
  for (const [name, variable] of Object.entries(VARIABLES)) parameters.defaultTo(name, variable)
  const takeWord = <T extends string>(name: string, words: T[]): T | undefined =>
    parameters.takeChoice(name, Object.fromEntries(words.map((word) => [word, word])))

  parameters.takeEncodings('charset', 'encoding')
  takeWord('gssencmode', ['disable', 'prefer'])
  const negotiation = takeWord('sslnegotiation', ['postgres', 'direct'])
  const channelBinding = takeWord('channel_binding', ['disable', 'prefer', 'require'])
  return {
    negotiation,
    channelBinding,
    tls: await takeTls(parameters, negotiation === 'direct' || channelBinding === 'require'),
    schema: parameters.take('schema')?.value || undefined,
    sessionCheck: parameters.takeChoice('target_session_attrs', SESSION_CHECKS),
    timeoutMs: parameters.takeTimeout('connect_timeout') ?? CONNECT_TIMEOUT_MS,
    connectionString: parameters.finish(HARMLESS, FOR_DRIVER),
  }
}

interface Client extends PostgresClient, Closable {
  connect(): Promise<unknown>
  readonly connection: EventEmitter & { readonly stream: Duplex }
  readonly enableChannelBinding?: boolean
  readonly sslNegotiation?: string
  readonly saslSession?: { readonly mechanism: string }
}

const ADVICE: TlsAdvice = {
  off: 'sslmode=disable',
  authority: 'sslrootcert=FILE',
  anyName: 'sslmode=verify-ca&uselibpqcompat=true&sslrootcert=FILE',
  unchecked: 'sslmode=no-verify',
}

function tlsOptions({ check, files }: Tls): object {
  const anyName = check === 'chain' && { checkServerIdentity: () => undefined }
  return { ...files, ...anyName, rejectUnauthorized: check !== 'none' }
}

function unmet(parameter: string): EversealError {
  return new EversealError('DATABASE_ERROR', `The server does not meet the URL's ${parameter}.`)
}

/** `pg` binds the channel if it can, and otherwise goes on without, even to send a password. */
async function connectBound(client: Client): Promise<void> {
  const { connection } = client
  const refuse = (): unknown => connection.stream.destroy(unmet('channel_binding=require'))
  const isBinding = (): boolean => client.saslSession?.mechanism === 'SCRAM-SHA-256-PLUS'
  let isBound = false
  // These run before the listeners that `connect` adds.
  connection
    .on('authenticationCleartextPassword', refuse)
    .on('authenticationMD5Password', refuse)
    .on('authenticationSASLContinue', () => isBinding() || refuse())
    .on('authenticationSASLFinal', () => {
      isBound = isBinding()
    })
  await client.connect()
  if (!isBound) throw unmet('channel_binding=require')
}

export async function openPostgres(url: string, waits: Waits): Promise<Connection> {
  const { signal } = waits
  const settings = await readPostgresUrl(url)
  const { tls, channelBinding, sessionCheck } = settings
  const driver = await loadDriver<{ Client: new (options: object) => Client }>('pg')

  async function start(client: Client): Promise<void> {
    signal?.throwIfAborted()
    signal?.addEventListener('abort', () => client.connection.stream.destroy(), { once: true })
    // An older driver ignores the options that it does not know.
    if (channelBinding === 'require' && client.enableChannelBinding === undefined)
      throw driverLacks('pg', 'for channel_binding=require')
    if (settings.negotiation === 'direct' && client.sslNegotiation === undefined)
      throw driverLacks('pg', 'for sslnegotiation=direct')
    await (channelBinding === 'require' ? connectBound(client) : client.connect())
    if (sessionCheck && (await client.query(`SELECT WHERE ${sessionCheck}`)).rows.length === 0)
      throw unmet('target_session_attrs')
  }

  const dialect = await connectWithTls(url, tls, ADVICE, (isEncrypted) => {
    const lease = ownLease(
      new driver.Client({
        connectionString: settings.connectionString,
        ssl: isEncrypted && tlsOptions(tls),
        sslnegotiation: settings.negotiation,
        enableChannelBinding: isEncrypted && (channelBinding ?? 'disable') !== 'disable',
        keepAlive: true,
        connectionTimeoutMillis: settings.timeoutMs,
      }),
      waits,
    )
    return waitFor(start(lease.client), waits)
      .then(() => postgres(watchPostgres(lease, waits)))
      .catch(rethrowAfter(lease.release))
  })
  return { dialect, schema: settings.schema }
}

/**
 * The caller's own connection outlives a job that gave up. So what tidies it is still sent, and the
 * driver queues that ahead of the caller's next statement.
 */
export function watchPostgres(lease: Lease<PostgresClient>, waits: Waits): Lease<PostgresClient> {
  if (waits.signal === undefined) return lease
  const query: PostgresClient['query'] = (sql, parameters) =>
    sql === 'ROLLBACK'
      ? waitFor(lease.client.query(sql), waits)
      : ask(() => lease.client.query(sql, parameters), waits)
  return { ...lease, client: { query } }
}
