// What a URL's parameters, in the words of several clients, together ask of TLS.
import { readFile } from 'node:fs/promises'
import { invalidArgument } from '../errors.js'
import { databaseError } from './errors.js'
import { cannotHonour, type UrlParameters } from './url.js'

/** Of the server's certificate: nothing, who signed it, or that and whom it names. */
type Check = 'none' | 'chain' | 'host'

export interface TlsDemand {
  readonly encrypt?: boolean | 'if offered'
  readonly check?: Check
  /** As psql and mysql do, it checks the certificate only if it is given an authority. */
  readonly isLenient?: boolean
}

export interface TlsFiles {
  ca?: Buffer
  cert?: Buffer
  key?: Buffer
  pfx?: Buffer
  passphrase?: string
}

export interface Tls {
  readonly encrypt: boolean | 'if offered'
  readonly check: Check
  readonly files: TlsFiles
}

export const TLS_OFF: TlsDemand = { encrypt: false }
export const TLS_ON: TlsDemand = { encrypt: true }
export const TLS_UNCHECKED: TlsDemand = { encrypt: true, check: 'none' }
export const TLS_CHAIN: TlsDemand = { encrypt: true, check: 'chain' }
export const TLS_FULL: TlsDemand = { encrypt: true, check: 'host' }
export const TLS_SWITCH = { true: TLS_ON, 1: TLS_ON, false: TLS_OFF, 0: TLS_OFF }

export function takeSslAccept(parameters: UrlParameters): TlsDemand | undefined {
  return parameters.takeChoice<TlsDemand>('sslaccept', {
    strict: TLS_FULL,
    accept_invalid_certs: { check: 'none' },
  })
}

/** `authority` is this database's name for the file of trusted certificates. */
export async function takeTlsFiles(
  parameters: UrlParameters,
  authority: string,
): Promise<TlsFiles> {
  const roles = { [authority]: 'ca', sslkey: 'key', sslcert: 'cert', sslidentity: 'pfx' } as const
  const files: TlsFiles = {}
  for (const [name, role] of Object.entries(roles)) {
    const parameter = parameters.take(name)
    if (parameter === undefined) continue
    // Alone, sslcert is Prisma's name for the authority.
    const isPrisma = parameter.name === 'sslcert' && !files.key && !files.ca
    files[isPrisma ? 'ca' : role] = await readFile(parameter.value).catch(({ code }) => {
      throw cannotHonour(parameter, `Its file cannot be read (${code}).`)
    })
  }
  if (!files.cert !== !files.key)
    throw invalidArgument(
      "A client's certificate and its key go together: give sslcert and sslkey.",
    )
  const passphrase = parameters.take('sslpassword')?.value
  return passphrase === undefined ? files : { ...files, passphrase }
}

/** The strictest demand counts, unless another forbids it. */
export function settleTls(given: readonly (TlsDemand | undefined)[], files: TlsFiles): Tls {
  const demands = given.filter((demand) => demand !== undefined)
  const asks = (encrypt: Tls['encrypt']): boolean => demands.some((one) => one.encrypt === encrypt)
  const checks = (check: Check): boolean => demands.some((one) => one.check === check)
  const strictest = (['host', 'chain'] as const).find(checks)
  if ((asks(false) && (asks(true) || strictest)) || (checks('none') && strictest))
    throw invalidArgument("The connection's TLS parameters contradict each other. Leave one out.")

  const isLenient = demands.some((one) => one.isLenient)
  const usual = isLenient ? (files.ca ? 'chain' : 'none') : 'host'
  const check = strictest ?? (checks('none') ? 'none' : usual)
  const isImplied = Object.keys(files).length > 0 && !asks('if offered')
  if (asks(false)) return { encrypt: false, check, files }
  if (asks(true) || strictest || isImplied) return { encrypt: true, check, files }
  return { encrypt: demands.length > 0 && 'if offered', check, files }
}

/** Anyone can get a certificate from a public authority, so psql, pg and mysql refuse this too. */
export function checkAuthority({ check, files }: Tls, parameter: string): void {
  if (check !== 'chain' || files.ca) return
  throw invalidArgument(
    `This TLS mode does not check the server's name, so it needs ${parameter}=FILE. Add that, or use the mode that checks the name.`,
  )
}

/** What to add to a URL of this database. */
export interface TlsAdvice {
  readonly off: string
  readonly authority: string
  readonly anyName: string
  readonly unchecked: string
}

/** Node passes over a file that it cannot read as PEM, and then trusts nobody. */
function whyNotTrusted(authority: Buffer): string {
  return /-----BEGIN [A-Z\d ]*CERTIFICATE-----\s*\n/.test(authority.toString('latin1'))
    ? "No authority in the given file signed the server's certificate. Check that it is the right file."
    : 'The file of authorities holds no certificate in PEM. Save it as ASCII with ordinary line ends, or convert a binary one with "openssl x509 -inform der".'
}

/** Connects as `tls` says. If that is what fails, the error says what to change. */
export async function connectWithTls<T>(
  url: string,
  { encrypt, files }: Tls,
  advice: TlsAdvice,
  connect: (isEncrypted: boolean) => Promise<T>,
): Promise<T> {
  try {
    return await connect(encrypt !== false)
  } catch (error) {
    const { message = '' } = error as Error
    const explained = (text: string): Error => databaseError(error, url, text)
    if (/does not support (SSL|secure) connection/.test(message)) {
      if (encrypt === 'if offered') return connect(false)
      throw explained(`To connect in clear, make ${advice.off} the URL's only TLS parameter.`)
    }
    if (/does not match certificate/.test(message))
      throw explained(`Connect by a name that it lists, or use ${advice.anyName} in the URL.`)
    if (!/self.signed certificate|unable to (verify|get).* certificate/.test(message)) throw error
    if (files.ca) throw explained(whyNotTrusted(files.ca))
    throw explained(
      `Add ${advice.authority} to the URL to trust the authority in that file, or use ${advice.unchecked} to encrypt without checking who answers.`,
    )
  }
}
