// Every collection of a database, for a search of all that it holds.
import { Buffer } from 'node:buffer'
import { type Listed, ListedInventory } from '../inventory.js'
import type { Content, Inventory, Table } from '../store.js'
import { type Element, TYPE } from './element.js'
import type { Server } from './server.js'

/** A document's names may be data, and so be without number. */
const MOST_COLUMNS = 1000
const OTHERS = '(other fields)'

/** GridFS cuts a file anywhere, so each chunk is searched with this much of what comes before it. */
const CARRIED_BYTES = 2 ** 14

/** A view has no documents, the profiler's are a log, and a time series is read by its own name. */
async function collectionsOf(server: Server): Promise<{ name: string; version: string }[]> {
  return (await server.listed({ listCollections: 1 }))
    .filter(
      ({ type, name }) => type !== 'view' && !/^system\.(views$|profile$|buckets\.)/.test(name),
    )
    .map(({ name, info }) => ({ name, version: JSON.stringify(info?.uuid ?? null) }))
}

/** Bytes that were stored as a list of numbers show only once those are spelt out. */
const numbersIn = ({ digits, children }: Element): string =>
  digits ?? children.map(numbersIn).join()

function relationOf(
  server: Server,
  table: string,
  version: string,
  declared: readonly string[],
): Listed {
  const columns = ['_id']
  const isOfFiles = table.endsWith('.chunks')
  let carried: Buffer = Buffer.alloc(0)

  function bytesOf({ name, type, bytes }: Element): Buffer {
    if (!isOfFiles || name !== 'data' || type !== TYPE.binary) return bytes
    carried = Buffer.concat([carried.subarray(-CARRIED_BYTES), bytes.subarray(5)])
    return carried
  }

  function positionOf(path: string): number {
    const isKept =
      columns.length < MOST_COLUMNS || columns.includes(path) || declared.includes(path)
    const name = isKept ? path : OTHERS
    return columns.includes(name) ? columns.indexOf(name) : columns.push(name) - 1
  }

  /** A field at the top is a column, unless it must be taken apart to set a declared path aside. */
  function collect(parent: Element, prefix: string, cells: Uint8Array[][]): void {
    const seen = new Set<string>()
    for (const element of parent.children) {
      const { name = '', isContainer } = element
      // A name that only spells a declared path, or repeats one, is not that field.
      const isOdd = /[.*]|^$/.test(name) || seen.has(name)
      seen.add(name)
      const path = prefix + (parent.type === TYPE.array ? '*' : isOdd ? JSON.stringify(name) : name)
      if (isContainer && declared.some((one) => one.startsWith(`${path}.`)))
        collect(element, `${path}.`, cells)
      else {
        const position = positionOf(path)
        cells[position] ??= []
        cells[position].push(
          Buffer.from(`${name}\0`),
          bytesOf(element),
          Buffer.from(isContainer ? `\0${numbersIn(element)}` : ''),
        )
      }
    }
  }

  function cellsOf(document: Element): Content[] {
    const cells: Uint8Array[][] = []
    collect(document, '', cells)
    return Array.from(cells, (pieces) => (pieces ? Buffer.concat(pieces) : null))
  }

  return {
    place: { database: server.name, schema: server.name, table },
    columns,
    version,
    obstacle: undefined,
    async *rows() {
      const sort = isOfFiles ? { files_id: 1, n: 1 } : undefined
      for await (const batch of server.batches(server.atMoment({ find: table, sort })))
        yield batch.map(cellsOf)
    },
  }
}

export async function inventoryOf(server: Server, tables: readonly Table[]): Promise<Inventory> {
  const pathsIn = (name: string): string[] =>
    tables
      .filter(({ place }) => place.table === name)
      .flatMap(({ columns }) => columns.map((one) => one.name))
  const list = async (): Promise<{ relations: Listed[] }> => ({
    relations: (await collectionsOf(server)).map(({ name, version }) =>
      relationOf(server, name, version, pathsIn(name)),
    ),
  })
  const count = ({ place }: Listed): Promise<number> => server.count(place.table, {})
  return new ListedInventory({ list, count }, await list().catch(server.fail))
}
