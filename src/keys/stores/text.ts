// A keyset that was deployed with the application, as in an environment variable.
import { invalidArgument } from '../../errors.js'
import { unquote } from '../../keyring/door.js'
import { fromBase64, fromUtf8 } from '../../platform/encoding.js'
import type { KeysetStore } from './store.js'

type Text = string | undefined

/**
 * Makes a read-only store from the text of one keyset, or from that text in base64. If you pass a
 * function, it is called at every refresh. Missing text is an error when the keyset is opened.
 *
 * @example
 * const store = textStore(() => process.env.EVERSEAL_KEYSET)
 */
export function textStore(text: Text | (() => Text | Promise<Text>)): KeysetStore {
  return {
    async read() {
      const given = await (typeof text === 'function' ? text() : text)
      if (typeof given !== 'string' || given.trim() === '')
        throw invalidArgument("textStore's text is missing: is its environment variable set?")
      const tidy = unquote(given)
      const bytes = fromBase64(tidy.replace(/\s/g, ''))
      return (bytes && fromUtf8(bytes)) ?? tidy
    },
  }
}
