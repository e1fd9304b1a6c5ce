// Connects to MariaDB or MySQL as a URL asks, in the words of mysql2, Prisma, the mysql client, JDBC and Go.

import { isIP, type Socket, connect as tcpConnect } from 'node:net'
import { dirname, join } from 'node:path'
import { finished } from 'node:stream/promises'
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { unbundledRequire } from '../../platform/node/optional.js'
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
  cannotHonour,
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
  type UrlParameter,
  UrlParameters,
} from '../sql/url.js'
import { type MysqlClient, mysql } from './dialect.js'

interface MysqlSettings {
  /** With only the parameters that `mysql2` honours. */
  readonly uri: string
  readonly schema: string | undefined
  readonly tls: Tls
  /** From `ssl`, in the driver's own terms: its options, or the name of a profile. */
  readonly driverTls: object | string | undefined
  readonly socketPath: string | undefined
  readonly timeoutMs: number
}

const FOR_DRIVER = [
  ...['charset', 'charsetNumber', 'timezone', 'compress', 'flags', 'localAddress', 'trace'],
  ...['password1', 'password2', 'password3', 'insecureAuth', 'enableCleartextPlugin'],
  ...['allowPublicKeyRetrieval', 'serverPublicKey', 'connectAttributes', 'disableEval'],
  ...['enableKeepAlive', 'keepAliveInitialDelay', 'maxPreparedStatements', 'maxAllowedPacket'],
]

/** Besides Prisma's, they tune a pool, or how the application's own statements and results look. */
const HARMLESS = [
  ...PRISMA_TUNING,
  ...FRAMEWORK_HINTS,
  ...['connectionLimit', 'maxIdle', 'idleTimeout', 'queueLimit', 'waitForConnections'],
  ...['resetOnRelease', 'gracefulEnd', 'multipleStatements', 'namedPlaceholders', 'nestTables'],
  ...['rowsAsArray', 'typeCast', 'dateStrings', 'supportBigNumbers', 'bigNumberStrings'],
  ...['decimalNumbers', 'jsonStrings', 'stringifyObjects', 'reconnect', 'parseTime'],
  ...['useUnicode', 'autoReconnect', 'loc'],
]

const DRIVER_TLS_OPTIONS = [
  ...['ca', 'cert', 'key', 'passphrase', 'ciphers', 'minVersion', 'maxVersion'],
  ...['rejectUnauthorized', 'verifyIdentity'],
]

const PREFERRED: TlsDemand = { encrypt: 'if offered', isLenient: true }
const REQUIRED: TlsDemand = { encrypt: true, isLenient: true }
const MODES = {
  DISABLED: TLS_OFF,
  PREFERRED,
  REQUIRED,
  VERIFY_CA: TLS_CHAIN,
  VERIFY_IDENTITY: TLS_FULL,
  disable: TLS_OFF,
  prefer: PREFERRED,
  require: REQUIRED,
  'verify-full': TLS_FULL,
}

function readDriverTls(parameter: UrlParameter): [TlsDemand, object | string] {
  if (parameter.value === 'Amazon RDS') return [TLS_CHAIN, parameter.value]
  let options: unknown
  try {
    options = JSON.parse(parameter.value)
  } catch {}
  if (!isRecord(options) || Object.keys(options).some((key) => !DRIVER_TLS_OPTIONS.includes(key))) {
    const advice = `It can be true, false, or a JSON object of: ${DRIVER_TLS_OPTIONS.join(', ')}.`
    throw cannotHonour(parameter, advice)
  }
  if (options.rejectUnauthorized === false) return [TLS_UNCHECKED, options]
  return [options.verifyIdentity ? TLS_FULL : TLS_CHAIN, options]
}

async function takeTls(
  parameters: UrlParameters,
): Promise<Pick<MysqlSettings, 'tls' | 'driverTls'>> {
  const identity = parameters.take('sslidentity')
  if (identity)
    throw cannotHonour(
      identity,
      'Give the certificate and its key as ssl-cert and ssl-key, in PEM.',
    )
  const isSwitch = Object.hasOwn(TLS_SWITCH, parameters.get('ssl')?.toLowerCase() ?? 'true')
  const [ssl, driverTls] = isSwitch
    ? [parameters.takeChoice('ssl', TLS_SWITCH)]
    : readDriverTls(parameters.take('ssl') as UrlParameter)
  const checking = { true: TLS_FULL, 1: TLS_FULL, false: { check: 'none' } } as const
  const demands = [
    ssl,
    takeSslAccept(parameters),
    parameters.takeChoice('ssl-mode', MODES),
    parameters.takeChoice('tls', {
      true: TLS_FULL,
      false: TLS_OFF,
      'skip-verify': TLS_UNCHECKED,
      preferred: PREFERRED,
    }),
    parameters.takeChoice('useSSL', TLS_SWITCH),
    parameters.takeChoice('requireSSL', { true: TLS_ON, false: undefined }),
    parameters.takeChoice<TlsDemand>('verifyServerCertificate', checking),
    parameters.takeChoice<TlsDemand>('ssl-verify-server-cert', checking),
  ]
  const tls = settleTls(demands, await takeTlsFiles(parameters, 'ssl-ca'))
  if (driverTls === undefined) checkAuthority(tls, 'ssl-ca')
  if (typeof driverTls === 'string' && (tls.check === 'host' || Object.keys(tls.files).length > 0))
    throw invalidArgument('A profile in "ssl" cannot be combined with other TLS parameters.')
  return { tls, driverTls }
}

export async function readMysqlUrl(url: string): Promise<MysqlSettings> {
  const parameters = new UrlParameters(url)
  parameters.takeEncodings('encoding', 'characterEncoding')
  const schema = parameters.take('schema')?.value
  // The driver's connectTimeout is in milliseconds, and Prisma's connect_timeout in seconds.
  const isInMs = /[?&]connectTimeout=/.test(url)
  const timeout = parameters.takeTimeout('connect_timeout')
  return {
    ...(await takeTls(parameters)),
    // Prisma's template has schema=public, which means nothing to it on these databases.
    schema: schema === 'public' ? undefined : schema || undefined,
    socketPath: (parameters.take('socketPath') ?? parameters.take('socket'))?.value,
    timeoutMs: timeout === undefined ? CONNECT_TIMEOUT_MS : timeout / (isInMs ? 1000 : 1),
    uri: parameters.finish(HARMLESS, FOR_DRIVER),
  }
}

interface Driver {
  createConnection(options: object): Promise<MysqlClient & Closable>
}

interface Target {
  readonly config: { host: string; port: number; socketPath?: string }
}

const ADVICE: TlsAdvice = {
  off: 'ssl-mode=DISABLED',
  authority: 'ssl-ca=FILE',
  anyName: 'ssl-mode=VERIFY_CA&ssl-ca=FILE',
  unchecked: 'ssl-mode=REQUIRED',
}

/**
 * For an address, the driver gives Node no name to check the certificate against, and Node then
 * checks it against "localhost", unless the socket has a name.
 */
function socketTo({ config: { host, port, socketPath } }: Target, signal?: AbortSignal): Socket {
  if (socketPath) return tcpConnect({ path: socketPath, signal })
  const socket = tcpConnect({ host, port, noDelay: true, keepAlive: true, signal })
  return isIP(host) ? Object.assign(socket, { _host: host }) : socket
}

function tlsOptions({ tls: { check, files }, driverTls, socketPath }: MysqlSettings): object {
  if (typeof driverTls === 'string') return { ssl: driverTls }
  const verifyIdentity = check === 'host'
  return {
    ssl: { ...driverTls, ...files, rejectUnauthorized: check !== 'none', verifyIdentity },
    stream: verifyIdentity && !socketPath ? socketTo : undefined,
  }
}

/** Before version 3, the driver takes `verifyIdentity` and ignores it. */
function isBeforeVersion3(): boolean {
  try {
    const load = unbundledRequire()
    // Its `exports` hide this file in the older versions.
    const { version } = load(join(dirname(load.resolve('mysql2')), 'package.json'))
    return Number.parseInt(version, 10) < 3
  } catch {
    return false
  }
}

export async function openMysql(url: string, waits: Waits): Promise<Connection> {
  const { signal } = waits
  const settings = await readMysqlUrl(url)
  const { uri, socketPath, timeoutMs: connectTimeout, schema } = settings
  const driver = await loadDriver<Driver>('mysql2/promise')
  if (isBeforeVersion3()) throw driverLacks('mysql2/promise', 'for everseal, which needs version 3')
  const dialect = await connectWithTls(url, settings.tls, ADVICE, async (isEncrypted) => {
    const tls = isEncrypted && tlsOptions(settings)
    const abortable = signal && { stream: (target: Target) => socketTo(target, signal) }
    const options = { uri, socketPath, connectTimeout, ...tls, ...abortable }
    const lease = ownLease(await waitFor(driver.createConnection(options), waits), waits)
    return mysql(watchMysql(lease, waits)).catch(rethrowAfter(lease.release))
  })
  return { dialect, schema }
}

/**
 * The caller's own connection outlives a job that gave up. So what tidies it is still sent, and the
 * driver queues that ahead of the caller's next statement.
 */
export function watchMysql(lease: Lease<MysqlClient>, waits: Waits): Lease<MysqlClient> {
  if (waits.signal === undefined) return lease
  const { client, isShared } = lease
  const { connection } = client
  const streams: Pick<MysqlClient['connection'], 'on' | 'off' | 'query'> = {
    on: connection.on.bind(connection),
    off: connection.off.bind(connection),
    query: (statement) => ({
      stream(options) {
        const rows = connection.query(statement).stream(options)
        waitFor(finished(rows), waits).catch((error) => rows.destroy(error))
        return rows
      },
    }),
  }
  const watched: MysqlClient = {
    connection: streams as MysqlClient['connection'],
    // Only settings and transactions go this way, and several in a row undo them. An empty answer lets
    // those all be sent, and fails any step that reads it.
    query: (sql) =>
      waitFor(client.query(sql), waits).catch((error) => {
        if (isShared && waits.signal?.aborted) return [undefined, undefined]
        throw error
      }),
    execute: (statement, parameters) => ask(() => client.execute(statement, parameters), waits),
    unprepare: (statement) => client.unprepare(statement),
  }
  return { ...lease, client: watched }
}
