// Which key a table is paged by, and its rows are bound to.
import { invalidArgument } from '../errors.js'

export interface Index {
  readonly name: string
  readonly isPrimary: boolean
  /** Whether it gives every row one place in an order: it covers all rows and whole columns, none of them nullable. */
  readonly canPage: boolean
  readonly parts: readonly { readonly name: string; readonly isDescending?: boolean }[]
}

export const namesIn = ({ parts }: Index): string[] => parts.map(({ name }) => name)

/** An index that descends throughout is read from its end, so that ranges count upwards where they can. */
function upwards<I extends Index>(index: I): I {
  if (!index.parts.every(({ isDescending }) => isDescending)) return index
  return { ...index, parts: index.parts.map((part) => ({ ...part, isDescending: false })) }
}

/**
 * The primary key, or else the unique key whose last column comes first in the table. That does not
 * depend on the names or ages of indexes, and a key on a column that is added later never wins.
 */
export function chooseKey<I extends Index>(
  table: string,
  all: readonly { readonly name: string }[],
  uniqueIndexes: readonly I[],
  opened: readonly string[],
): { key: I; rivalKeys: string[][] } {
  const primary = uniqueIndexes.find(({ isPrimary }) => isPrimary)
  if (primary !== undefined) return { key: upwards(primary), rivalKeys: [] }

  function rankOf(index: I): string {
    const places = namesIn(index).map((name) =>
      String(all.findIndex((column) => column.name === name)).padStart(5, '0'),
    )
    return `${places.toSorted().reverse().join()} ${places.join()}`
  }
  const [key, ...others] = uniqueIndexes
    .filter((index) => index.canPage && !namesIn(index).some((name) => opened.includes(name)))
    .sort((a, b) => Number(rankOf(a) > rankOf(b)) - Number(rankOf(a) < rankOf(b)))
  if (key === undefined) {
    throw invalidArgument(
      `The table "${table}" has no primary key to page by. Add one, or a unique key on NOT NULL columns that stay unencrypted.`,
    )
  }
  return {
    key: upwards(key),
    rivalKeys: others.filter((other) => rankOf(other) !== rankOf(key)).map(namesIn),
  }
}
