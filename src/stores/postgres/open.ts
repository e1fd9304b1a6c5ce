// Connects to PostgreSQL from a URL.
import type { EventEmitter } from 'node:events'
import type { Duplex } from 'node:stream'
import { EversealError } from '../../errors.js'
import { type Closable, type Connection, driverLacks, loadDriver, ownLease } from '../driver.js'
import { rethrowAfter } from '../errors.js'
import { connectWithTls, type Tls, type TlsAdvice } from '../tls.js'
import { type Waits, waitFor, watchPostgres } from '../waits.js'
import { type PostgresClient, postgres } from './dialect.js'
import { readPostgresUrl } from './url.js'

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
