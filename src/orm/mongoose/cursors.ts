// Stand-ins for the driver's cursors and change streams, whose own hooks for results cannot wait.
import { EventEmitter } from 'node:events'
import { Readable } from 'node:stream'
import { invalidArgument } from '../../errors.js'
import type { Container } from '../../stores/mongodb/paths.js'
import type { ChangeStream, Cursor } from './internals.js'

/** Decrypts in place. */
export type Open = (documents: Container[]) => Promise<void>

async function opened(next: Promise<Container | null>, open: Open): Promise<Container | null> {
  const document = await next
  if (document) await open([document])
  return document
}

/** It starts its query when it is first read, since that may have to wait for a keyset or for other rows. */
export class OpeningCursor implements AsyncIterable<Container> {
  readonly #start: (more: Container) => Promise<[Cursor, Open]>
  readonly #options: Container = {}
  #started: Promise<[Cursor, Open]> | undefined

  constructor(start: (more: Container) => Promise<[Cursor, Open]>) {
    this.#start = start
  }

  #cursor(): Promise<[Cursor, Open]> {
    this.#started ??= this.#start(this.#options)
    return this.#started
  }

  #with(name: string, value: unknown): this {
    if (this.#started) throw invalidArgument('A cursor cannot be changed once it has been read.')
    this.#options[name] = value
    return this
  }

  sort = (sort: unknown, direction?: unknown): this =>
    this.#with('sort', direction ? [[sort, direction]] : sort)
  project = (projection: unknown): this => this.#with('projection', projection)
  limit = (count: number): this => this.#with('limit', count)
  skip = (count: number): this => this.#with('skip', count)
  batchSize = (count: number): this => this.#with('batchSize', count)
  addCursorFlag = (flag: string, value: boolean): this =>
    this.#with(flag === 'partial' ? 'allowPartialResults' : flag, value)

  async next(): Promise<Container | null> {
    const [cursor, open] = await this.#cursor()
    return opened(cursor.next(), open)
  }

  async tryNext(): Promise<Container | null> {
    const [cursor, open] = await this.#cursor()
    return opened(cursor.tryNext(), open)
  }

  async hasNext(): Promise<boolean> {
    return (await this.#cursor())[0].hasNext()
  }

  async toArray(): Promise<Container[]> {
    const [cursor, open] = await this.#cursor()
    const documents = await cursor.toArray()
    await open(documents)
    return documents
  }

  async explain(...given: unknown[]): Promise<Container> {
    return (await this.#cursor())[0].explain(...given)
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Container> {
    try {
      while (await this.hasNext()) yield (await this.next()) as Container
    } finally {
      await this.close()
    }
  }

  stream(): Readable {
    return Readable.from(this)
  }

  rewind(): void {
    this.close().catch(() => {})
    this.#started = undefined
  }

  async close(): Promise<void> {
    // Whoever read it has had the error of a start that failed.
    await this.#started?.then(
      ([cursor]) => cursor.close(),
      () => {},
    )
  }
}

/** A change that cannot be read ends the stream with its error, as going on would skip it. */
export class OpeningStream extends EventEmitter {
  readonly #stream: ChangeStream
  readonly #open: Open
  #isFlowing = false
  #isClosing = false

  constructor(stream: ChangeStream, open: Open) {
    super()
    this.#stream = stream
    this.#open = open
    for (const name of ['close', 'end', 'resumeTokenChanged'])
      stream.on(name, (...given) => this.emit(name, ...given))
    this.on('newListener', (name) => name === 'change' && !this.#isFlowing && void this.#flow())
  }

  /** One at a time, so that they keep their order, and a resume token is never ahead of the listener. */
  async #flow(): Promise<void> {
    this.#isFlowing = true
    while (!this.closed) {
      let change: Container | null
      try {
        change = await this.next()
      } catch (error) {
        if (this.#isClosing) return
        await this.close()
        return void this.emit('error', error)
      }
      this.emit('change', change)
    }
  }

  get closed(): boolean {
    return this.#stream.closed
  }

  get resumeToken(): unknown {
    return this.#stream.resumeToken
  }

  next = (): Promise<Container | null> => opened(this.#stream.next(), this.#open)
  tryNext = (): Promise<Container | null> => opened(this.#stream.tryNext(), this.#open)
  hasNext = (): Promise<boolean> => this.#stream.hasNext()

  close(): Promise<void> {
    this.#isClosing = true
    return this.#stream.close()
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Container> {
    try {
      for (;;) yield (await this.next()) as Container
    } finally {
      await this.close()
    }
  }
}
