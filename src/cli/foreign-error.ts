// An error from the user's own code can quote a secret, or the line of source that holds one. So
// only its kind and its place are told.
import { relative, sep } from 'node:path'
import { fileURLToPath } from 'node:url'

/** These quote only the names of modules and exports. */
const HARMLESS = [
  /^Cannot find (module|package) '[^'\n]+'/,
  /^Package subpath '[^'\n]+' is not defined by "exports"/,
  /^The requested module '[^'\n]+' does not provide an export named '\w+'/,
  /^Unknown file extension "\.\w+"/,
  /^(require|module|exports|__dirname|__filename) is not defined in ES module scope/,
  /^Cannot use import statement outside a module/,
]

/** In a stack's frames, and where Node or jiti say that they could not parse a file. */
const PLACE =
  /(?:^ ?|^ +at (?:async )?(?:[^(\n]*\()?)((?:file:\/\/\/|\/|[A-Z]:[\\/])[^\n]*?\.[cm]?[jt]sx?):(\d+)(?::\d+\)?)?$/gm

function placeIn(stack: string): string | undefined {
  for (const [, file = '', line] of stack.matchAll(PLACE)) {
    const path = relative('', file.startsWith('file:') ? fileURLToPath(file) : file)
    if (!path.split(sep).includes('node_modules')) return `${path}:${line}`
  }
  return undefined
}

export function describeForeignError(error: unknown): string {
  if (!(error instanceof Error)) return 'Something was thrown that is not an Error.'
  const { name, message, code, stack } = error as NodeJS.ErrnoException
  const harmless = HARMLESS.map((pattern) => pattern.exec(message)?.[0]).find(Boolean)
  if (harmless) return `${harmless}.`
  const kind = /^ParseError: /.test(message) ? 'SyntaxError' : name
  const detail = /^E[A-Z_]+$/.test(String(code)) ? ` (${code})` : ''
  const place = placeIn(String(stack))
  return `${kind}${detail}${place ? ` at ${place}` : ''}. Its message is left out, as it could hold a secret.`
}
