// Connects to MariaDB or MySQL from a URL.
import { isIP, type Socket, connect as tcpConnect } from 'node:net'
import { dirname, join } from 'node:path'
import { unbundledRequire } from '../../platform/node/optional.js'
import { type Closable, type Connection, driverLacks, loadDriver, ownLease } from '../driver.js'
import { rethrowAfter } from '../errors.js'
import { connectWithTls, type TlsAdvice } from '../tls.js'
import { type Waits, waitFor, watchMysql } from '../waits.js'
import { type MysqlClient, mysql } from './dialect.js'
import { type MysqlSettings, readMysqlUrl } from './url.js'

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
