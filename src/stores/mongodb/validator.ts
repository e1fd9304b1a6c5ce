// A collection's validator: the rule in it that admits only envelopes, and whether the rest admits them.
import { MAGIC, MAGIC_BASE64, type Output } from '../../envelope/index.js'
import type { ColumnNeed, PlanStep } from '../store.js'
import type { Element } from './element.js'
import type { Command, Reply, Server } from './server.js'

type Change = Omit<PlanStep, 'kind' | 'column'>

const TRIED_DOCUMENTS = 20

const bitsThatAre = (value: number): number[] =>
  [...Array(8 * MAGIC.length).keys()].filter(
    (bit) => (((MAGIC[bit >> 3] as number) >> (bit & 7)) & 1) === value,
  )

export const BINARY_ENVELOPE = {
  $type: 'binData',
  $bitsAllSet: bitsThatAre(1),
  $bitsAllClear: bitsThatAre(0),
}

/** A filter for the documents in which some value at the path meets the condition. */
export function somewhere(path: string, condition: Command): Command {
  const at = (rest: string, inner: Command): Command =>
    rest === '' ? inner : { [rest.replace(/^\./, '')]: inner }
  const stretches = path.split('.*')
  const last = at(stretches.pop() as string, condition)
  return stretches.reduceRight((inner, stretch) => at(stretch, { $elemMatch: inner }), last)
}

function shapeOf([name, ...rest]: readonly string[], leaf: Command): Command {
  if (name === undefined) return leaf
  const inner = shapeOf(rest, leaf)
  if (name === '*') return { bsonType: ['array', 'null'], items: inner }
  return { bsonType: ['object', 'null'], properties: { [name]: inner } }
}

const titleOf = (column: string): string => `everseal: ${column}`

function ruleFor(column: string, output: Output): Command {
  const isText = output === 'text'
  const leaf = isText
    ? { bsonType: ['string', 'null'], pattern: `^${MAGIC_BASE64}` }
    : { bsonType: ['binData', 'null'] }
  const { properties } = shapeOf(column.split('.'), leaf)
  return {
    $jsonSchema: { title: titleOf(column), properties },
    ...(!isText && { $nor: [somewhere(column, { $type: 'binData', $not: BINARY_ENVELOPE })] }),
  }
}

/** The expression for `value`, with `sample` at each place that the names lead to. */
function withSample(value: string, [name, ...rest]: readonly string[], sample: unknown): unknown {
  if (name === undefined) return { $literal: sample }
  const [type, changed] =
    name === '*'
      ? ['array', { $map: { input: value, in: withSample('$$this', rest, sample) } }]
      : [
          'object',
          { $mergeObjects: [value, { [name]: withSample(`${value}.${name}`, rest, sample) }] },
        ]
  return { $cond: [{ $eq: [{ $type: value }, type] }, changed, value] }
}

export class Validator {
  readonly #server: Server
  readonly #collection: string
  readonly #element: Element | undefined
  readonly #rules: Reply
  /** Whether it refuses nothing, or only some of the writes that break it. */
  readonly #leniency: 'none' | 'some' | 'all'

  constructor(server: Server, collection: string, options: Element | undefined) {
    this.#server = server
    this.#collection = collection
    this.#element = options?.get('validator')
    this.#rules = JSON.parse(this.#element?.json ?? '{}')
    const [level, action] = ['validationLevel', 'validationAction'].map(
      (name) => options?.get(name)?.text,
    )
    this.#leniency =
      level === 'off' || action === 'warn' ? 'all' : level === 'moderate' ? 'some' : 'none'
  }

  /** A collection has one validator, so the command keeps whatever that is when it is run. */
  #alter(rules: string): string {
    const name = JSON.stringify(this.#collection)
    return `for (const { options: { validator: old = {} } } of db.getCollectionInfos({ name: ${name} })) db.runCommand({ collMod: ${name}, validator: { ...old, $and: ${rules} } });`
  }

  enforce(column: string, output: Output): Change {
    const message = `Have the database refuse anything but an envelope in "${column}", which another client could write.`
    if (this.#leniency !== 'none') {
      const first =
        'First set the collection\'s validationLevel to "strict" and its validationAction to "error", and plan again.'
      return { message: `${message} ${first}`, statements: [] }
    }
    const rule = JSON.stringify(ruleFor(column, output))
    return { message, statements: [this.#alter(`[...(old.$and ?? []), ${rule}]`)] }
  }

  enforcement(column: string): Change | undefined {
    const title = titleOf(column)
    const isThere = this.#rules.$and?.some((rule: Reply) => rule.$jsonSchema?.title === title)
    if (!isThere || this.#leniency !== 'none') return undefined
    const others = `old.$and.map((rule) => (rule.$jsonSchema?.title === ${JSON.stringify(title)} ? {} : rule))`
    return {
      message: `The validator admits only envelopes to "${column}". Take that rule out first.`,
      statements: [this.#alter(others)],
    }
  }

  /** Whether documents that pass it now would fail it, were the change made. The server tries that on a few. */
  async #refuses(change: Command): Promise<boolean> {
    if (this.#element === undefined || this.#leniency === 'all') return false
    const rules = this.#server.values.of(this.#element)
    const pipeline = [
      ...[{ $match: rules }, { $limit: TRIED_DOCUMENTS }, change],
      ...[{ $match: { $nor: [rules] } }, { $project: { _id: 1 } }],
    ]
    return (
      (await this.#server.read({ aggregate: this.#collection, pipeline, cursor: {} })).length > 0
    )
  }

  /** The rest of a document may have to agree with its own row, so one from another row shows nothing. */
  async refuses({ column, content, samples }: ColumnNeed): Promise<boolean> {
    for (const sample of content === 'document' ? [] : samples.slice(0, 2))
      if (await this.#refuses({ $replaceWith: withSample('$$ROOT', column.split('.'), sample) }))
        return true
    return false
  }

  requires(column: string): Promise<boolean> {
    return this.#refuses({ $unset: column.replaceAll('.*', '') })
  }
}
