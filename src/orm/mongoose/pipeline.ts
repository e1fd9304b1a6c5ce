// Follows guarded fields through the stages of an aggregation. A stage that is not known here is
// refused while its documents have any.
import { isRecord } from '../../arguments.js'
import type { Container } from '../../stores/mongodb/paths.js'
import { checkCollation } from './collation.js'
import { checkEmpty, checkKey, checkPlain, checkSort, shapeOf } from './expressions.js'
import { rewriteFilter } from './filters.js'
import { computed, flattened, overwritten, project } from './projection.js'
import { type Query, withConjuncts } from './scope.js'
import { beside, guardedAt, locate, type Shape, USE, under } from './shape.js'

/** The documents that go into a stage. */
export interface Stream {
  readonly shape: Shape
  readonly query: Query
}

/** The stored documents of a collection, by its name. */
export type Collections = (name: unknown) => Stream

const JOIN = 'a comparison with another column'
const GROUPING = 'grouping or DISTINCT'

/** After these, each document is still as it is stored. */
const KEEPING = ['$match', '$sort', '$limit', '$skip', '$sample']
const FORGETTING = ['$count', '$collStats', '$indexStats', '$listSearchIndexes']

const nameOf = (collection: unknown): unknown =>
  isRecord(collection) ? collection.coll : collection

export function rewritePipeline(
  stages: readonly Container[],
  input: Stream,
  collections: Collections,
): [Container[], Shape] {
  const rewritten: Container[] = []
  let { shape, query } = input
  for (const [i, stage] of stages.entries()) {
    const [name = '', spec] = Object.entries(stage)[0] ?? []
    const step = rewriteStage(
      name,
      spec as Container,
      { shape, query },
      collections,
      i === stages.length - 1,
    )
    // The server refuses a stage with more than one name, and should get to.
    rewritten.push(...step[0].map((one) => (name in one ? { ...stage, ...one } : one)))
    if (name === '$match') query = withConjuncts(query, spec as Container, shape)
    if (!KEEPING.includes(name))
      query = { ...query, isNested: true, conjuncts: [], find: undefined }
    shape = step[1]
  }
  return [rewritten, shape]
}

function rewriteStage(
  name: string,
  spec: Container,
  stream: Stream,
  collections: Collections,
  isLast: boolean,
): [Container[], Shape] {
  const { shape, query } = stream
  const result = (after: Shape, changed: unknown = spec): [Container[], Shape] => [
    [{ [name]: changed }],
    after,
  ]
  const without = (before: Shape, ...keys: unknown[]): Shape =>
    keys.reduce<Shape>(
      (left, key) => (key === undefined ? left : overwritten(left, String(key))),
      before,
    )
  const joined = (found: Shape): Shape => [
    ...without(shape, spec.as),
    ...under([...String(spec.as).split('.'), '*'], found),
  ]
  const inner = (stages: unknown, from: Stream): [Container[], Shape] =>
    rewritePipeline((stages ?? []) as Container[], from, collections)

  switch (name) {
    case '$match':
      return result(shape, rewriteFilter(spec, shape, query))
    case '$sort':
      checkSort(spec, shape)
      return result(shape)
    case '$unset':
    case '$project': {
      const given =
        name === '$unset' ? Object.fromEntries([spec].flat().map((key) => [key, 0])) : spec
      const [$project, after] = project(given, shape, query, isLast)
      return [
        Object.keys($project).length > 0 || Object.keys(given).length === 0 ? [{ $project }] : [],
        after,
      ]
    }
    case '$set':
    case '$addFields':
      return result(computed(flattened(spec), shape, shape))
    case '$replaceRoot':
    case '$replaceWith':
      return result(shapeOf(name === '$replaceRoot' ? spec.newRoot : spec, shape))
    case '$unwind':
      return result(
        without(unwound(shape, String(spec.path ?? spec).slice(1)), spec.includeArrayIndex),
      )
    case '$group':
      return group(spec, stream)
    case '$sortByCount':
      return inner(
        [{ $group: { _id: spec, count: { $sum: 1 } } }, { $sort: { count: -1 } }],
        stream,
      )
    case '$bucket':
    case '$bucketAuto':
      checkPlain(spec, shape, GROUPING)
      return result([])
    case '$setWindowFields':
      checkSort(spec.sortBy, shape)
      checkPlain(spec, shape, 'an aggregate')
      return result(without(shape, ...Object.keys(spec.output as Container)))
    case '$geoNear':
      checkKey(spec.key, shape, USE)
      return result(
        without(shape, spec.distanceField, spec.includeLocs),
        spec.query
          ? { ...spec, query: rewriteFilter(spec.query as Container, shape, query) }
          : spec,
      )
    case '$facet': {
      const facets = Object.entries(spec).map(
        ([key, stages]) => [key, ...inner(stages, stream)] as const,
      )
      return result(
        facets.flatMap(([key, , found]) => under([key, '*'], found)),
        Object.fromEntries(facets),
      )
    }
    case '$lookup': {
      const foreign = collections(nameOf(spec.from))
      checkKey(spec.localField, shape, JOIN)
      checkKey(spec.foreignField, foreign.shape, JOIN)
      checkPlain(spec.let, shape, JOIN)
      const [pipeline, found] = inner(spec.pipeline, foreign)
      return result(joined(found), spec.pipeline ? { ...spec, pipeline } : spec)
    }
    case '$graphLookup': {
      const foreign = collections(nameOf(spec.from))
      checkPlain(spec.startWith, shape, JOIN)
      for (const key of [spec.connectFromField, spec.connectToField])
        checkKey(key, foreign.shape, JOIN)
      const restrictSearchWithMatch = rewriteFilter(
        (spec.restrictSearchWithMatch ?? {}) as Container,
        foreign.shape,
        foreign.query,
      )
      return result(joined(without(foreign.shape, spec.depthField)), {
        ...spec,
        restrictSearchWithMatch,
      })
    }
    case '$unionWith': {
      const [pipeline, found] = inner(spec.pipeline, collections(nameOf(spec)))
      // A document does not say which side it came from.
      const isAlike =
        found.length === shape.length && found.every((placed, i) => placed === shape[i])
      if (!isAlike) checkEmpty([...shape, ...found], USE)
      return result(shape, spec.pipeline ? { ...spec, pipeline } : spec)
    }
    case '$out':
    case '$merge':
      checkEmpty([...shape, ...collections(nameOf(spec.into ?? spec)).shape], USE)
      return result([])
  }
  if (FORGETTING.includes(name)) return result([])
  if (!KEEPING.includes(name)) checkEmpty(shape, USE)
  return result(shape)
}

function unwound(shape: Shape, path: string): Shape {
  const found = locate(shape, path)
  checkEmpty(
    found.filter(({ at }) => at !== 'above'),
    USE,
  )
  return shape.map((placed) => {
    const { rest } = found.find((one) => one.placed === placed) ?? {}
    if (rest?.[0] !== '*') return placed
    const { names, depth } = placed
    const isOwn = depth !== undefined && rest.length <= depth
    return {
      ...placed,
      names: [...names.slice(0, -rest.length), ...rest.slice(1)],
      depth: isOwn ? depth - 1 : depth,
    }
  })
}

const SHOWN = 'everseal_id'

/** A group is found by a token that stays the same, and shows the value of one of its documents. */
function group(
  { _id: key, ...accumulators }: Container,
  { shape, query }: Stream,
): [Container[], Shape] {
  const outputs = Object.entries(accumulators).flatMap(([name, accumulator]) =>
    Object.entries(accumulator as Container).flatMap(([operator, operand]) => {
      if (!/^\$(first|last|push)$/.test(operator)) checkPlain(accumulator, shape, 'an aggregate')
      const found = shapeOf(operand, shape, 'an aggregate')
      return under(operator === '$push' ? [name, '*'] : [name], found)
    }),
  )
  const shown = shapeOf(key, shape, GROUPING)
  if (!shown.some(({ column }) => column))
    return [[{ $group: { _id: key, ...accumulators } }], outputs]

  function byTokens(part: unknown): unknown {
    const [found] =
      typeof part === 'string' && part.startsWith('$') ? guardedAt(shape, part.slice(1)) : []
    if (found?.at === 'field' && !found.isApart && found.hops.length === 0) {
      const column = found.column.groupedAs()
      checkCollation(column, query.collation)
      const path = beside((part as string).slice(1), column)
      if (guardedAt(shape, path).some((one) => one.column === column && !one.isApart))
        return `$${path}`
    }
    checkPlain(part, shape, GROUPING)
    return part
  }
  const isComposite = isRecord(key) && !Object.keys(key).some((name) => name.startsWith('$'))
  const _id = isComposite
    ? Object.fromEntries(Object.entries(key).map(([name, part]) => [name, byTokens(part)]))
    : byTokens(key)
  const stages = [
    { $group: { _id, ...accumulators, [SHOWN]: { $first: key } } },
    { $set: { _id: `$${SHOWN}` } },
    { $unset: SHOWN },
  ]
  return [stages, [...under(['_id'], shown), ...outputs]]
}
