// What a MariaDB or MySQL URL asks for, in the words of mysql2, Prisma, the mysql client, JDBC and Go.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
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
import {
  cannotHonour,
  FRAMEWORK_HINTS,
  PRISMA_TUNING,
  type UrlParameter,
  UrlParameters,
} from '../url.js'

export interface MysqlSettings {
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
