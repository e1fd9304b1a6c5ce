// As much of Mongoose and of the driver as the adapter uses.
import type { EventEmitter } from 'node:events'
import type { Container } from '../../stores/mongodb/paths.js'
import type { Collation } from './collation.js'
import type { Bytes } from './results.js'

export interface SchemaType {
  readonly instance: string
  readonly schema?: Schema
  readonly options: { readonly ref?: unknown; readonly refPath?: unknown }
  readonly defaultValue?: unknown
  getEmbeddedSchemaType?(): SchemaType | undefined
}

export interface Schema {
  readonly base: Mongoose
  readonly paths: Readonly<Record<string, SchemaType>>
  readonly nested: Readonly<Record<string, boolean>>
  readonly statics: Record<string, unknown>
  readonly discriminators?: Readonly<Record<string, Schema>>
  readonly options: {
    strict?: unknown
    collation?: Collation
    shardKey?: Container
    timeseries?: Container
  }
  readonly $id: number
  readonly $originalSchemaId?: number
  indexes(): [keys: Container, options: Container][]
}

export interface Mongoose {
  readonly version: string
  readonly connections: readonly Connection[]
  readonly plugins: readonly (readonly unknown[])[]
  readonly Model: Record<'init' | 'useConnection', (this: Model, ...given: unknown[]) => unknown>
  readonly mongo: { readonly Binary: Bytes; readonly ObjectId: new () => object }
  plugin(plugin: (schema: Schema) => void): unknown
}

export interface Model {
  readonly base: Mongoose
  readonly modelName: string
  readonly schema: Schema
  readonly collection: Collection
}

export interface Connection {
  readonly base: Mongoose
  readonly models: Readonly<Record<string, Model>>
  readonly collections: Readonly<Record<string, Collection>>
}

export type Method = (...given: unknown[]) => unknown

/** Mongoose's wrapper of the driver's collection. All of a model's commands go through it, cast. */
export interface Collection {
  readonly name: string
  readonly conn: Connection
}

export interface Cursor {
  next(): Promise<Container | null>
  tryNext(): Promise<Container | null>
  hasNext(): Promise<boolean>
  toArray(): Promise<Container[]>
  explain(...given: unknown[]): Promise<Container>
  close(): Promise<void>
}

export interface ChangeStream
  extends EventEmitter,
    Pick<Cursor, 'next' | 'tryNext' | 'hasNext' | 'close'> {
  readonly closed: boolean
  readonly resumeToken: unknown
}
