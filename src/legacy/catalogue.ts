// The only way to formats/ and identify/, which are most of everseal/legacy. The build moves them
// to a file that is read at the first call, so a program that reads only plaintext goes without.
import { FORMATS } from './formats/index.js'
import { identify } from './identify/identify.js'

export function catalogue(): { FORMATS: typeof FORMATS; identify: typeof identify } {
  return { FORMATS, identify }
}
