// The entry point everseal/mongoose.
import { isRecord } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { type AnyField, checkField, unsupportedVersion } from './fields.js'
import { guardConnection, guarded } from './mongoose/connection.js'
import type { Model, Schema, SchemaType } from './mongoose/internals.js'
import { type Fields, withDiscriminators } from './mongoose/schema.js'

/**
 * Makes a Mongoose plugin that encrypts some paths of a schema. `columns` holds their fields, by their
 * paths. A query on one then gives the answer that it would on plaintext, or fails with
 * INVALID_ARGUMENT before it is sent. Add it before the model is made.
 *
 * @throws INVALID_ARGUMENT for a path that the schema lacks, or defines in a way that cannot work.
 * @example
 * userSchema.plugin(encryptedFields(columns.users))
 */
export function encryptedFields(
  columns: Readonly<Record<string, { readonly label: string }>>,
): (schema: object) => void {
  const entries = isRecord(columns) ? Object.entries(columns) : []
  if (entries.length === 0)
    throw invalidArgument('columns must be one table from defineColumns(), such as columns.users.')
  for (const [, field] of entries) checkField(field)

  return (given) => {
    const schema = given as Schema
    const { base } = schema
    if (!/^[89]\./.test(base?.version) || !base.Model.useConnection)
      throw unsupportedVersion('Mongoose', '8.24 or later, or 9')
    const isMade = ({ schema: own }: Model): boolean =>
      own === schema || own.$originalSchemaId === schema.$id
    const made = base.connections.flatMap(({ models }) => Object.values(models)).find(isMade)
    if (made)
      throw invalidArgument(
        `The model ${made.modelName} is made already. Add the plugin to its schema before that.`,
      )

    // Whatever copies a schema copies its statics, which is not true of its listeners.
    for (const [path, field] of entries) schema.statics[`${FIELD}${path}`] = () => field
    Object.assign(schema.statics, STATICS)
    if (!base.plugins.some(([plugin]) => plugin === watchEmbedding)) base.plugin(watchEmbedding)
  }
}

const FIELD = '$everseal '

const fieldsOf = ({ statics }: Schema): Fields =>
  new Map(
    Object.entries(statics).flatMap(([name, field]) =>
      name.startsWith(FIELD)
        ? [[name.slice(FIELD.length), (field as () => AnyField)()] as const]
        : [],
    ),
  )

/** The paths of the fields that a schema's subdocuments were given by plugins of their own. */
function embeddedIn(schema: Schema, outer: readonly Schema[] = []): string[] {
  function below(type: SchemaType | undefined, path: string): string[] {
    if (type?.instance === 'Array' || type?.instance === 'Map')
      return below(type.getEmbeddedSchemaType?.(), `${path}.*`)
    const inner =
      type?.schema && !outer.includes(type.schema) ? withDiscriminators(type.schema) : []
    return inner.flatMap((one) =>
      [...fieldsOf(one).keys(), ...embeddedIn(one, [...outer, schema, type?.schema as Schema])].map(
        (name) => `${path}.${name}`,
      ),
    )
  }
  return Object.entries(schema.paths).flatMap(([path, type]) =>
    path.includes('$*') ? [] : below(type, path),
  )
}

/** Nothing tells a schema that it is embedded, and its fields would then be stored in the clear. */
function watchEmbedding(schema: Schema): void {
  if (embeddedIn(schema).length > 0) Object.assign(schema.statics, STATICS)
}

function protect(model: Model): void {
  const { schema, collection, modelName } = model
  const fields = fieldsOf(schema)
  const missed = embeddedIn(schema).find(
    (path) => ![...fields.keys()].some((one) => `${path}.`.startsWith(`${one}.`)),
  )
  if (missed) {
    throw invalidArgument(
      `The model ${modelName} embeds a schema that has the plugin, where it does nothing. Declare "${missed}" for this model's collection, and add the plugin to its own schema.`,
    )
  }
  guardConnection(collection.conn)
  guarded(collection).join({ model, fields })
}

/** Mongoose calls `init` as it makes a model, and `useConnection` gives one another collection. */
const STATICS = {
  init(this: Model, ...given: unknown[]): unknown {
    protect(this)
    return this.base.Model.init.apply(this, given)
  },
  useConnection(this: Model, ...given: unknown[]): unknown {
    const result = this.base.Model.useConnection.apply(this, given)
    protect(this)
    return result
  },
}
