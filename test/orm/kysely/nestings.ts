// Random selects over the tables of twins.test.ts, in which columns keep changing their names and places.
// A query is `{ build(db), columns }`, and `columns` has a value to search for by each name.
const TABLES = {
  users: { id: 1, name: 'Ada', email: 'ada@x', phone: '+1 555' },
  notes: { id: 2, user_id: 1, body: undefined },
  invites: { id: 7, user_id: 2, email: 'eve' },
}
const NAMES = ['id', 'name', 'email', 'phone', 'body', 'user_id', 'x']

export function drawQuery(random, setup, depth = 3) {
  const { pick, below } = random
  const inner = () => drawQuery(random, setup, depth - 1)
  const shuffled = (list) =>
    list
      .map((one) => [below(99), one])
      .sort(([a], [b]) => a - b)
      .map(([, one]) => one)

  /** Some columns of `sources`, under other names. */
  function project(from, sources) {
    const all = Object.entries(sources).flatMap(([alias, columns]) =>
      Object.entries(columns).map(([name, value]) => [`${alias}.${name}`, value]),
    )
    const [names, some] = [shuffled(NAMES), shuffled(all).slice(0, 1 + below(4))]
    return {
      build: (db) => from(db).select(some.map(([name], i) => `${name} as ${names[i]}`)),
      columns: Object.fromEntries(some.map(([, value], i) => [names[i], value])),
    }
  }
  function filtered(from, columns) {
    const [name, value] = pick(Object.entries(columns))
    const [operator, operand] = value === undefined ? ['is not', null] : [pick(['=', '!=']), value]
    return below(2) ? from : (db) => from(db).where(`a.${name}`, operator, operand)
  }
  function over(source, columns) {
    const from = filtered(source, columns)
    return below(2)
      ? project(from, { a: columns })
      : { build: (db) => from(db).selectAll(), columns }
  }

  if (depth === 0) {
    const table = pick(Object.keys(TABLES))
    return project(
      filtered((db) => db.selectFrom(`${table} as a`), TABLES[table]),
      { a: TABLES[table] },
    )
  }
  const { build, columns } = inner()
  const cte = `c${depth}`
  const subquery = (db) => db.selectFrom(build(db).as('a'))
  return pick([
    () => over(subquery, columns),
    () => over((db) => db.with(cte, build).selectFrom(`${cte} as a`), columns),
    () =>
      project(
        filtered((db) => db.with(cte, build).selectFrom([`${cte} as a`, `${cte} as b`]), columns),
        { a: columns, b: columns },
      ),
    () => {
      const other = drawQuery(random, setup, 0)
      const from = (db) => subquery(db).leftJoin(other.build(db).as('b'), (join) => join.onTrue())
      return project(filtered(from, columns), { a: columns, b: other.columns })
    },
    () => {
      const [first, second] = [1, 2].map(() => filtered(subquery, columns))
      const names = Object.keys(columns)
      const [left, right] = [0, 1].map(() =>
        below(2) ? (query) => query.selectAll() : (query) => query.select(names),
      )
      return { build: (db) => left(first(db)).unionAll(right(second(db))), columns }
    },
    () => {
      const fields = (eb) =>
        Object.fromEntries(Object.keys(columns).map((name) => [name, eb.ref(name)]))
      const object = (eb) => setup.kit.jsonBuildObject(fields(eb)).as('x')
      return { build: (db) => subquery(db).select(object), columns: { x: undefined } }
    },
  ])()
}
