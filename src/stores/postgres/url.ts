// What a PostgreSQL URL asks for, with libpq's variables as its defaults.
import { CONNECT_TIMEOUT_MS } from '../driver.js'
import {
  checkAuthority,
  settleTls,
  TLS_CHAIN,
  TLS_FULL,
  TLS_OFF,
  TLS_ON,
  TLS_SWITCH,
  TLS_UNCHECKED,
  type Tls,
  type TlsDemand,
  takeSslAccept,
  takeTlsFiles,
} from '../tls.js'
import { FRAMEWORK_HINTS, PRISMA_TUNING, UrlParameters } from '../url.js'

export interface PostgresSettings {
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
