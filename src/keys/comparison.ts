// How an application's wrappers differ from a keyset's. Ids do not show that, as wrappers may share one.
import type { EversealError } from '../errors.js'
import type { Header, Wrapping } from './document.js'
import type { Source } from './source.js'
import type { Wrapper } from './wrappers/wrapper.js'
import { unwrapWithAny } from './wrapping.js'

/** What a rewrap for the application's wrappers would do, by their ids. */
export interface WrapperDifference {
  readonly added: string[]
  readonly dropped: string[]
  /** On both sides, but not shown to be the same: the wrapper has only a public key, or it failed. */
  readonly unchecked: string[]
}

/** Undefined if that cannot be told. */
async function opens(
  wrapper: Wrapper,
  wrapping: Wrapping,
  header: Header,
  { timeoutMs, report }: Source,
): Promise<boolean | undefined> {
  try {
    if (wrapper.unwrap === undefined) return undefined
    // The keyset is open, so its own fingerprint serves as the pin.
    const how = { wrappers: [wrapper], isPinned: true, timeoutMs, report }
    ;(await unwrapWithAny({ ...header, wrappings: [wrapping] }, how)).fill(0)
    return true
  } catch (error) {
    return (error as EversealError).code === 'WRONG_KEY' ? false : undefined
  }
}

export async function compareWrappers(header: Header, source: Source): Promise<WrapperDifference> {
  const pairs: [Wrapper, Wrapping, boolean | undefined][] = []
  for (const wrapper of source.wrappers) {
    for (const wrapping of header.wrappings.filter((one) => one.wrapper === wrapper.id))
      pairs.push([wrapper, wrapping, await opens(wrapper, wrapping, header, source)])
  }

  const [added, dropped] = [new Set(source.wrappers), new Set(header.wrappings)]
  for (const [wrapper, wrapping] of pairs.filter(([, , isOpened]) => isOpened)) {
    added.delete(wrapper)
    dropped.delete(wrapping)
  }
  const unchecked: string[] = []
  for (const [wrapper, wrapping, isOpened] of pairs) {
    if (isOpened === undefined && added.has(wrapper) && dropped.delete(wrapping)) {
      added.delete(wrapper)
      unchecked.push(wrapper.id)
    }
  }
  return {
    added: [...added].map(({ id }) => id),
    dropped: [...dropped].map(({ wrapper }) => wrapper),
    unchecked,
  }
}
