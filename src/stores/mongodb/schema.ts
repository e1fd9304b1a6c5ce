// What a collection's indexes and validator demand, and the mongosh commands that alter them.
import {
  type ColumnNeed,
  NOT_JSON,
  type PlanStep,
  type Roles,
  type TableSchema,
  type UniqueIndex,
} from '../store.js'
import type { Reply, Server } from './server.js'
import { Validator } from './validator.js'

/** An index names the elements of an array without a *. */
const dotted = (path: string): string => path.replaceAll('.*', '')

/** Without this, a unique index would take all the documents that have no token for duplicates. */
const HAS_TOKEN = { $type: ['string', 'binData'] }

/** As the filter of a partial index says that there is a value, whether that is sealed or not. */
function isPresence(condition: Reply): boolean {
  const isAny = ([operator, operand]: [string, unknown]): boolean =>
    operator === '$exists' ||
    (operator === '$gt' && operand === '') ||
    (operator === '$type' &&
      [operand].flat().some((type) => ['string', 'binData', 2, 5].includes(type as string)))
  return (
    typeof condition === 'object' && condition !== null && Object.entries(condition).every(isAny)
  )
}

interface Index {
  readonly name: string
  /** By their declared paths, where they have those. */
  readonly columns: readonly string[]
  readonly given: Reply
  /** Its partial filter, without the demands that a declared field have a value. */
  readonly filter: Reply
}

/** Why an index cannot do its work once it is given envelopes. */
function needsPlain({ columns, given, filter }: Index, column: string): string | undefined {
  const kind = given.key[dotted(column)]
  if (columns.includes(column) && given.expireAfterSeconds !== undefined)
    return 'expires documents by'
  if (given.weights?.[dotted(column)] || String(kind).startsWith('2d')) return 'searches inside'
  return JSON.stringify(filter).includes(`${JSON.stringify(dotted(column))}:`)
    ? 'picks documents by'
    : undefined
}

export async function schemaOf(
  server: Server,
  collection: string,
  roles: readonly Roles[],
): Promise<TableSchema> {
  const sealed = roles.flatMap(({ column, tokens }) => [column, ...tokens])
  const beside = roles.flatMap((role) => role.beside)
  const declared = new Map([...sealed, ...beside].map((path) => [dotted(path), path]))
  const validator = new Validator(
    server,
    collection,
    (await server.describe(collection))?.get('options'),
  )
  const indexes = (await server.all({ listIndexes: collection })).map((element): Index => {
    const given = JSON.parse(element.json)
    const names = element.get('key')?.children.map(({ name }) => name as string) ?? []
    const conditions = Object.entries<Reply>(given.partialFilterExpression ?? {})
    const kept = conditions.filter(
      ([name, one]) => !(declared.has(name) && names.includes(name) && isPresence(one)),
    )
    const columns = names.map((name) => declared.get(name) ?? name)
    return { name: given.name, columns, given, filter: Object.fromEntries(kept) }
  })
  const required = new Set<string>()
  for (const path of beside) if (await validator.requires(path)) required.add(path)

  const on = (column: string): Index[] => indexes.filter(({ columns }) => columns.includes(column))
  const shell = `db.getCollection(${JSON.stringify(collection)})`
  const create = (columns: readonly string[], options?: object): string => {
    const key = columns.map((column) => `${JSON.stringify(dotted(column))}: 1`).join(', ')
    return `${shell}.createIndex({ ${key} }${options ? `, ${JSON.stringify(options)}` : ''});`
  }

  // No search uses an index that is partial by $type.
  const isIndexed = (column: string): boolean =>
    on(column).some(
      ({ columns, given, filter }) =>
        !given.hidden &&
        Object.keys(filter).length === 0 &&
        !given.partialFilterExpression?.[dotted(column)]?.$type &&
        (columns[0] === column ||
          roles.some(({ tenant }) => tenant === columns[0] && columns[1] === column)),
    )

  function uniqueOf({ name, columns, filter }: Index): UniqueIndex {
    const condition = Object.keys(filter).length > 0 ? JSON.stringify(filter) : undefined
    return { name, columns, condition, isComputed: false, comparesNulls: true }
  }

  /** These take every document that lacks the field for one and the same. */
  const needValues = (column: string): Index[] =>
    on(column).filter(
      ({ columns, given }) =>
        given.unique &&
        !(given.sparse && columns.length === 1) &&
        !given.partialFilterExpression?.[dotted(column)],
    )

  async function stepsOf(need: ColumnNeed): Promise<PlanStep[]> {
    const { column, content } = need
    const steps: PlanStep[] = []
    const add = (kind: PlanStep['kind'], message: string, ...statements: string[]): number =>
      steps.push({ kind, column, message, statements })
    if (await validator.refuses(need))
      add(
        'constraint',
        `The validator would refuse ${content === 'token' ? 'a token' : 'an envelope'} in "${column}". Change it with collMod, and have the application check the value.`,
      )
    for (const index of content === 'envelope' ? indexes : []) {
      const use = needsPlain(index, column)
      if (use)
        add(
          'constraint',
          `The index "${index.name}" ${use} "${column}", which it cannot do with an envelope. It must go.`,
          `${shell}.dropIndex(${JSON.stringify(index.name)});`,
        )
    }
    if (content === 'token' && !isIndexed(column)) {
      const name = `${dotted(column)}_search`
      add(
        'add index',
        `Index "${column}", so that a search need not read every document.`,
        create([column], { name }),
      )
    }
    return steps
  }

  return {
    column(name) {
      const hindrances = [
        ...needValues(name).map(
          (index) =>
            `Drop the unique index "${index.name}", which takes all the documents without "${name}" for duplicates.`,
        ),
        ...(required.has(name) ? [`Have the validator do without "${name}".`] : []),
      ]
      return {
        isGenerated: false,
        staysLoose: true,
        ignoresCase: on(name).some(
          ({ given: { collation } }) => collation?.strength < 3 && !collation.caseLevel,
        ),
        isRequired: hindrances.length > 0,
        howToRelease: hindrances.join(' '),
        isIndexed: isIndexed(name),
        uniqueIndexes: on(name)
          .filter(({ given }) => given.unique)
          .map(uniqueOf),
      }
    },
    sideEffects: () => [],
    addUnique(columns, like) {
      const { given, filter } = indexes.find(({ name }) => name === like) as Index
      const spelt = JSON.stringify(filter)
      const isNamed = (name: string): boolean => spelt.includes(`${JSON.stringify(name)}:`)
      if ([NOT_JSON, ...declared.keys()].some(isNamed)) return undefined
      const tokens = columns.filter((column) => sealed.includes(column))
      return create(columns, {
        name: `${columns.map(dotted).join('_')}_unique`,
        unique: true,
        partialFilterExpression: {
          ...filter,
          ...Object.fromEntries(tokens.map((one) => [dotted(one), HAS_TOKEN])),
        },
        // It still counts for the plain fields beside the tokens.
        collation: tokens.length < columns.length ? given.collation : undefined,
      })
    },
    enforce: (column, output) => validator.enforce(column, output),
    enforcement: async (column) => validator.enforcement(column),
    async stepsFor(needs) {
      const steps: PlanStep[] = []
      for (const need of needs) steps.push(...(await stepsOf(need).catch(server.fail)))
      return steps
    },
  }
}
