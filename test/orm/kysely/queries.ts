// Queries as applications write them. Each takes a database and Kysely's exports, and is run on a plain
// twin too. One with `on` is for those databases alone.
const only = (on, run) => Object.assign(run, { on })
const pg = (run) => only(/Postg|PGlite/, run)
const mysql = (run) => only(/MySQL|Maria/, run)
const notMysql = (run) => only(/Postg|PGlite|SQLite/, run)
const notMaria = (run) => only(/Postg|PGlite|SQLite|MySQL/, run)

const users = (db) => db.selectFrom('users')
const ada = (query, name = 'email') => query.where(name, '=', 'ada@x')
const invitesOf = (eb) => eb.selectFrom('invites').whereRef('invites.user_id', '=', 'users.id')
const notesOf = (eb) => eb.selectFrom('notes').whereRef('notes.user_id', '=', 'users.id')
const chain = (db, columns) =>
  db.withRecursive('chain', (qb) =>
    ada(users(qb).select(columns)).unionAll(
      users(qb)
        .innerJoin('chain', 'chain.id', 'users.boss')
        .select(columns.map((one) => `users.${one}`)),
    ),
  )
const NEW = { id: 9, email: 'new@x', phone: '+1 559', ssn: '219.09 n' }

export const ANSWERED = {
  'a star over a join, where the plain table is last': (db) =>
    users(db).innerJoin('invites', 'invites.user_id', 'users.id').selectAll(),
  'a star over a join, where the encrypted table is last': (db) =>
    db.selectFrom('invites').innerJoin('users', 'invites.user_id', 'users.id').selectAll(),
  'a star over a join that hides the key of a bound row': (db) =>
    db.selectFrom('notes').innerJoin('invites', 'invites.user_id', 'notes.user_id').selectAll(),
  'a plain column under the name of an encrypted one': (db) =>
    users(db).select(['name as email', 'email as name']).orderBy('email'),
  'the same, in a subquery': (db) =>
    db
      .selectFrom(users(db).select(['name as email', 'email as name']).as('u'))
      .selectAll()
      .where('name', '=', 'ada@x')
      .where('email', 'like', 'A%'),
  "another table's column of the same name, in a subquery": (db) =>
    users(db)
      .select('id')
      .where((eb) => eb.exists(ada(invitesOf(eb).select('id')))),
  'an outer column, in a subquery': (db) =>
    users(db)
      .select('id')
      .where((eb) => eb.exists(invitesOf(eb).select('id').where('phone', '=', '+1 555'))),
  'a plain table under the name of the encrypted one': (db) =>
    ada(db.selectFrom('invites as users').selectAll(), 'users.email'),
  'a CTE that hides the table': (db) =>
    ada(
      db
        .with('users', (qb) => qb.selectFrom('invites').selectAll())
        .selectFrom('users')
        .selectAll(),
    ),
  'a search outside a subquery that left out the index': (db) =>
    db
      .selectFrom(users(db).select(['id', 'phone as p']).limit(9).as('u'))
      .selectAll()
      .where('p', '=', '+1 555'),
  'a CTE that is joined to itself': (db) =>
    db
      .with('n', (qb) => qb.selectFrom('notes').select(['id', 'user_id', 'body']))
      .selectFrom('n as a')
      .innerJoin('n as b', 'a.user_id', 'b.user_id')
      .select(['a.id', 'b.body', 'a.body as own']),
  'a CTE with named columns': (db) =>
    db
      .with('u(a, b)', (qb) => users(qb).select(['id', 'email']))
      .selectFrom('u')
      .selectAll()
      .where('b', '!=', 'ada@x'),
  'a recursive CTE': (db) => chain(db, ['id', 'email', 'ssn']).selectFrom('chain').selectAll(),
  'a union with NULL, on either side': (db, { sql }) =>
    db
      .selectFrom('invites')
      .select(['id', sql`null`.as('body')])
      .unionAll(db.selectFrom('notes').select(['id', 'body'])),
  'a search of a union': (db) =>
    db
      .selectFrom(users(db).select('phone').unionAll(users(db).select('phone')).as('u'))
      .selectAll()
      .where('phone', 'in', ['+1 555', '+44 20']),
  'a scalar subquery': (db) =>
    db
      .selectFrom('invites')
      .select((eb) =>
        users(eb).select('email').whereRef('users.id', '=', 'invites.user_id').as('from'),
      ),
  'a value that is shown only sometimes': (db) =>
    db
      .selectFrom('notes')
      .select((eb) => eb.case().when('user_id', '=', 1).then(eb.ref('body')).end().as('body')),
  'a condition as a result, and in an order': (db) =>
    users(db)
      .select((eb) => [
        'id',
        eb.case().when('phone', '=', '+1 555').then(1).else(0).end().as('hit'),
      ])
      .orderBy((eb) => eb('email', '=', 'bob@x'), 'desc'),
  'grouping by the primary key and the columns beside it': (db) =>
    users(db)
      .leftJoin('invites', 'invites.user_id', 'users.id')
      .select((eb) => ['users.email', 'ssn', eb.fn.count('invites.id').as('n')])
      .groupBy(['users.id', 'users.email', 'ssn']),
  'DISTINCT beside the primary key': (db) =>
    users(db).innerJoin('notes', 'notes.user_id', 'users.id').selectAll('users').distinct(),
  'a page with its total': (db) =>
    users(db)
      .selectAll()
      .select((eb) => eb.fn.countAll().over().as('total'))
      .orderBy('id')
      .limit(2)
      .offset(1),
  'an object as a filter': (db) =>
    users(db)
      .selectAll()
      .where((eb) => eb.or({ email: 'bob@x', phone: null })),
  'NULL-safe inequality': pg((db) =>
    users(db).select('id').where('phone', 'is distinct from', '+1 555'),
  ),
  'a filter beside text with OR': (db, { sql }) =>
    users(db)
      .select('id')
      .where(sql`id = 2 or id = 3`)
      .where('ssn', 'like', '078%')
      .where('name', '=', 'Ada'),
  'a filter in a join': (db) =>
    db
      .selectFrom('invites')
      .leftJoin('users', (join) => join.onRef('users.id', '=', 'user_id').on('ssn', 'like', '219%'))
      .select(['invites.id', 'ssn']),
  'a filter beside a comparison in text': (db, { sql }) =>
    users(db).select('id').where(sql`email = ${'ada@x'}`).where('ssn', 'like', '078%'),
  'a range': (db) =>
    users(db)
      .select('age')
      .where((eb) => eb.between('age', 7, 41)),
  'plain text beside encrypted columns': (db, { sql }) =>
    users(db)
      .select(['email', sql`upper(name)`.as('big')])
      .where(sql`${sql.ref('phone')} is not null`)
      .orderBy(sql`lower(name) desc`),
  'conditions in a template': (db, { sql }) =>
    users(db)
      .select('id')
      .where((eb) => sql`(${eb('email', '=', 'ada@x')} or ${eb('phone', '=', '+44 20')})`),
  'a subquery in a template': (db, { sql }) =>
    db
      .selectFrom('invites')
      .select('id')
      .where(sql`user_id in ${ada(users(db).select('id'))}`),
  'a query in a statement of text': (db, { sql }) =>
    sql`select count(*) as n from ${ada(users(db).select('id'))} as a`.execute(db),
  'a table from sql.table': (db, { sql }) =>
    ada(db.selectFrom(sql.table('users').as('u')).selectAll()),
  'a table from sql.ref': (db, { sql }) => ada(db.selectFrom(sql.ref('users').as('u')).selectAll()),
  'dynamic names': (db) =>
    users(db).select(db.dynamic.ref('ssn')).where(db.dynamic.ref('phone'), '=', '+1 555'),
  'names in another case': only(/SQLite|MySQL|Maria/, (db) =>
    users(db).select('EMAIL as Address').where('Phone', '=', '+1 555'),
  ),
  'a result in WHERE': only(/SQLite/, (db) =>
    users(db).select('phone as p').where('p', '=', '+1 555'),
  ),
  'a result in HAVING': mysql((db) => users(db).select('email as e').having('e', '=', 'ada@x')),
  'a named schema': pg((db) =>
    ada(users(db.withSchema('public')).select(['users.email', 'ssn']), 'users.email')
      .where('users.phone', '=', '+1 555')
      .where('ssn', 'like', '0%'),
  ),
  'a lock': only(/Postg|PGlite|MySQL/, (db) =>
    ada(users(db).selectAll()).forUpdate('users').skipLocked(),
  ),
  'a lateral join': only(/Postg|PGlite|MySQL/, (db) =>
    users(db)
      .leftJoinLateral(
        (eb) => notesOf(eb).select('body').orderBy('notes.id', 'desc').limit(1).as('last'),
        (join) => join.onTrue(),
      )
      .select(['email', 'last.body']),
  ),
  'no other plugins': (db) => ada(users(db.withoutPlugins()).selectAll()),
  'camel case': notMaria((db, { CamelCasePlugin, ParseJSONResultsPlugin, jsonObjectFrom }) =>
    db
      .withPlugin(new ParseJSONResultsPlugin())
      .withPlugin(new CamelCasePlugin())
      .selectFrom('notes')
      .select((eb) => [
        'userId',
        'body as theBody',
        jsonObjectFrom(
          users(eb).select('phone as homePhone').whereRef('users.id', '=', 'notes.userId'),
        ).as('theUser'),
      ]),
  ),
  'relations inside relations': notMaria((db, { jsonArrayFrom, jsonObjectFrom }) =>
    users(db).select((eb) => [
      'email',
      jsonArrayFrom(ada(invitesOf(eb).select('email'))).as('invites'),
      jsonArrayFrom(
        notesOf(eb)
          .select((inner) => [
            'body',
            jsonObjectFrom(
              inner
                .selectFrom('users as u')
                .select(['age', 'ssn'])
                .whereRef('u.id', '=', 'notes.user_id'),
            ).as('by'),
          ])
          .orderBy('notes.id'),
      ).as('notes'),
    ]),
  ),
  'a relation with every column': pg((db, { jsonArrayFrom }) =>
    users(db).select((eb) => jsonArrayFrom(notesOf(eb).selectAll().orderBy('id')).as('notes')),
  ),
  'rows that are gathered from a join': pg((db, { sql }) =>
    users(db)
      .leftJoin('notes', 'notes.user_id', 'users.id')
      .groupBy('users.id')
      .select((eb) => [
        eb.fn
          .coalesce(
            eb.fn.jsonAgg('notes').orderBy('notes.id').filterWhere('notes.id', 'is not', null),
            sql`'[]'`,
          )
          .as('notes'),
        eb.fn.toJson('users').as('user'),
      ]),
  ),
  'objects that are gathered from a join': pg((db, { jsonBuildObject }) =>
    db
      .selectFrom('notes')
      .groupBy('user_id')
      .select((eb) =>
        eb.fn
          .jsonAgg(jsonBuildObject({ text: eb.ref('body') }))
          .orderBy('id')
          .as('all'),
      ),
  ),
  "a document's plain part": pg((db) =>
    users(db)
      .select('settings')
      .where((eb) => eb(eb.ref('settings', '->>').key('smtp').key('host'), '=', 'mail')),
  ),
  'plain parts in text': only(/SQLite|MySQL|Maria/, (db, { sql }) =>
    users(db).select(sql`json_extract(settings, '$.smtp.host')`.as('host')),
  ),
  'plain parts after arrows': pg((db, { sql }) =>
    users(db)
      .select(sql`${sql.ref('settings')}->'smtp'->>${'host'}`.as('host'))
      .where(sql`users.settings #>> '{smtp,host}' = ${'mail'}`),
  ),
  'a column that is spelt as text': (db, { sql }) =>
    users(db).select([sql`users.email`.as('e'), sql`settings`.as('s')]),

  'rows with different columns': (db) =>
    db
      .insertInto('users')
      .values([NEW, { id: 10, age: 3 }, { id: 11, phone: null, email: undefined }]),
  'JSON as text': (db) =>
    db
      .insertInto('users')
      .values({ id: 9, settings: JSON.stringify({ smtp: { password: 'hunter.9' } }) }),
  'JSON with a cast': pg((db, { sql }) =>
    db
      .updateTable('users')
      .set({ settings: sql`${JSON.stringify({ smtp: { password: 'hunter.9' } })}::jsonb` })
      .returning('settings'),
  ),
  'a value that looks like a node': pg((db) =>
    db.updateTable('users').set({ settings: { kind: 'RawNode', smtp: { password: 'hunter.9' } } }),
  ),
  'a literal, NULL and DEFAULT': only(/Postg|PGlite|MySQL|Maria/, (db, { sql }) =>
    db
      .updateTable('users')
      .set({ email: sql.lit('lit@x'), phone: sql`null`, ssn: sql`default` })
      .where('id', '=', 1),
  ),
  'a search in a value to insert': (db) =>
    db
      .insertInto('invites')
      .values((eb) => ({ id: 9, email: 'e', user_id: ada(users(eb).select('id')) })),
  'a write to a table that a CTE hides': notMysql((db) =>
    db
      .with('users', (qb) => qb.selectFrom('invites').selectAll())
      .insertInto('users')
      .values(NEW),
  ),
  'a write in a CTE': pg((db) =>
    db
      .with('made', (qb) => qb.insertInto('users').values(NEW).returning(['id', 'phone']))
      .with('note', (qb) =>
        qb.insertInto('notes').values({ id: 9, user_id: 9, body: 'hunter.9' }).returning('body'),
      )
      .selectFrom(['made', 'note'])
      .selectAll()
      .where('phone', '=', NEW.phone),
  ),
  'an upsert by a constraint': pg((db) =>
    db
      .insertInto('notes')
      .values({ id: 1, body: 'hunter.9' })
      .onConflict((on) =>
        on.constraint('notes_pkey').doUpdateSet((eb) => ({ body: eb.ref('excluded.body') })),
      )
      .returning('body'),
  ),
  'an upsert with a condition': notMysql((db, { sql }) =>
    db
      .insertInto('users')
      .values([
        { ...NEW, id: 1 },
        { ...NEW, id: 2 },
      ])
      .onConflict((on) =>
        on
          .column('id')
          .doUpdateSet({ phone: sql`excluded.phone` })
          .where('users.phone', '=', '+1 555'),
      ),
  ),
  'an upsert that keeps what it is not given': (db, { sql }) => {
    const insert = db.insertInto('users').values([{ ...NEW, id: 1 }, { id: 2 }])
    if (/Mysql/.test(db.getExecutor().adapter.constructor.name))
      return insert.onDuplicateKeyUpdate({ phone: sql`coalesce(values(phone), phone)` })
    return insert.onConflict((on) =>
      on.column('id').doUpdateSet((eb) => ({
        phone: eb.fn.coalesce('excluded.phone', 'users.phone'),
        ssn: sql`COALESCE(excluded.ssn, ${sql.ref('users.ssn')})`,
      })),
    )
  },
  'assignments in their order': (db) =>
    db.updateTable('users').set((eb) => ({
      phone: '+1 559',
      boss: eb.case().when('phone', '=', '+1 555').then(1).else(0).end(),
    })),
  'an upsert that does nothing': mysql((db) =>
    db
      .insertInto('users')
      .values({ ...NEW, id: 1 })
      .onDuplicateKeyUpdate((eb) => ({ phone: eb.ref('phone') })),
  ),
  REPLACE: only(/SQLite|MySQL|Maria/, (db) => db.replaceInto('users').values({ ...NEW, id: 1 })),
  'an update from another row': notMysql((db) =>
    db
      .updateTable('users')
      .from('users as b')
      .set((eb) => ({ phone: eb.ref('b.phone') }))
      .whereRef('b.id', '=', 'users.boss')
      .returning('users.phone'),
  ),
  'an update under an alias': notMysql((db) =>
    db.updateTable('notes as n').set({ body: 'hunter.9' }).where('n.id', '=', 2).returning('body'),
  ),
  'an update of two tables': mysql((db) =>
    db
      .updateTable(['users', 'invites'])
      .set('users.phone', '+1 559')
      .set('invites.email', 'e')
      .whereRef('user_id', '=', 'users.id')
      .where('users.email', '=', 'ada@x'),
  ),
  'a delete with another table': pg((db) =>
    ada(
      db.deleteFrom('invites').using('users').whereRef('user_id', '=', 'users.id'),
      'users.email',
    ).returningAll(),
  ),
  'a delete under an alias': mysql((db) =>
    db.deleteFrom('u').using('users as u').where('u.phone', '=', '+1 555'),
  ),
  MERGE: pg((db) =>
    db
      .mergeInto('users')
      .using('invites', 'invites.id', 'users.id')
      .whenMatchedAnd('users.email', '=', 'bob@x')
      .thenUpdateSet({ phone: '+1 559' })
      .whenNotMatched()
      .thenInsertValues((eb) => ({ ...NEW, id: eb.ref('invites.id') })),
  ),
}

export const REFUSED = {
  'a join by the column': (db) =>
    users(db).innerJoin('invites', 'invites.email', 'users.email').selectAll(),
  'DISTINCT beside the key of another row': (db) =>
    db.selectFrom(['users', 'users as b']).select(['users.id', 'b.email']).distinct(),
  'the row as it was before a write': (db) => db.deleteFrom('users').returningAll('old'),
  'a copy from a CTE among the tables of an update': mysql((db) =>
    db
      .with('c', (qb) => users(qb).select('email as e'))
      .updateTable(['invites', 'c'])
      .set('invites.email', (eb) => eb.ref('c.e')),
  ),
  'an upsert that may keep a bound value': (db, { sql }) =>
    db
      .insertInto('notes')
      .values({ id: 1 })
      .onConflict((on) =>
        on.column('id').doUpdateSet({ body: sql`coalesce(excluded.body, notes.body)` }),
      ),
  'a copy from a row that is only named like the proposed one': (db, { sql }) =>
    db
      .updateTable('notes')
      .from('notes as excluded')
      .set({ body: sql`excluded.body` })
      .where('notes.id', '=', 1),
  'a fallback': (db) => users(db).select((eb) => eb.fn.coalesce('email', 'name').as('e')),
  'a fallback for JSON': (db) =>
    users(db).select((eb) => eb.fn.coalesce('email', eb.val('{}')).as('e')),
  'a cast': (db) => users(db).select((eb) => eb.cast('age', 'integer').as('e')),
  'a tuple': (db) =>
    users(db)
      .selectAll()
      .where((eb) => eb(eb.refTuple('id', 'email'), '=', eb.tuple(1, 'ada@x'))),
  'a simple CASE': (db) =>
    users(db).select((eb) => eb.case('email').when('ada@x').then(1).end().as('e')),
  'a CASE with two values': (db) =>
    users(db).select((eb) =>
      eb.case().when('id', '=', 1).then(eb.ref('email')).else('none').end().as('e'),
    ),
  'a search of a value that is shown only sometimes': (db) =>
    db
      .selectFrom(
        users(db)
          .select((eb) => eb.case().when('id', '=', 2).then(eb.ref('phone')).end().as('p'))
          .as('u'),
      )
      .selectAll()
      .where('p', '=', '+1 555'),
  'a bare column as a condition': (db) =>
    users(db)
      .select('id')
      .where((eb) => eb.not(eb.ref('age'))),
  'a comparison that text goes on with': (db, { sql }) =>
    users(db)
      .select('id')
      .where((eb) => sql`${eb('email', '=', 'ada@x')} collate nocase`),
  'an operator in text': (db, { sql }) => users(db).select('id').where('email', sql`~~`, 'a%'),
  'a comparison with a subquery': (db) =>
    db
      .selectFrom('invites')
      .selectAll()
      .where('email', '=', (eb) => users(eb).select('users.email').limit(1)),
  'a bound value from a scalar subquery': (db) =>
    users(db).select((eb) => notesOf(eb).select('body').limit(1).as('b')),
  'a union with a plain column': (db) =>
    db.selectFrom('invites').select('email').unionAll(users(db).select('email')),
  'a union of two fields': (db) => users(db).select('ssn').unionAll(users(db).select('email')),
  'a union with text': (db, { sql }) => users(db).select('email').unionAll(sql`select 'a'`),
  'ordering a union that begins with NULL': (db, { sql }) =>
    users(db).select(sql`null`.as('e')).unionAll(users(db).select('email')).orderBy('e'),
  'a recursive CTE that begins with NULL': (db, { sql }) =>
    db
      .withRecursive('c', (qb) =>
        users(qb)
          .select(['id', sql`null`.as('e')])
          .unionAll(
            users(qb)
              .innerJoin('c', 'c.id', 'boss')
              .select(['users.id', 'email'])
              .where('e', 'like', 'a%'),
          ),
      )
      .selectFrom('c')
      .selectAll(),
  'a CTE that is used before it is defined': (db) =>
    db
      .withRecursive('a', (qb) => qb.selectFrom('b').selectAll())
      .withRecursive('b', (qb) => users(qb).select('email as e'))
      .selectFrom('a')
      .selectAll(),
  'a CTE that is read as text': (db, { sql }) =>
    db
      .with('u', (qb) => users(qb).select('email as e'))
      .selectNoFrom(sql`(select max(e) from u)`.as('m')),
  'a CTE that is text': (db, { sql }) =>
    db
      .with('u', () => sql`(select * from users)`)
      .selectFrom('u')
      .selectAll(),
  'a result in ON': (db) =>
    users(db)
      .innerJoin('invites', (join) => join.on('e', '=', 'ada@x'))
      .select('users.email as e'),
  'a result in text': (db, { sql }) => users(db).select('email as e').orderBy(sql`lower(e)`),
  'a result that hides a column in HAVING': mysql((db) =>
    users(db).select('email as name').having('name', '=', 'ada@x'),
  ),
  'a name that may be of a table in text': (db, { sql }) =>
    users(db)
      .select('id')
      .where((eb) => sql`exists (select 1 from invites where ${eb('email', '=', 'ada@x')})`),
  'an alias that text has made': (db, { sql }) =>
    db
      .selectFrom('invites')
      .select('id')
      .where((eb) => sql`exists (select 1 from users u where ${eb('u.phone', '=', '+1 555')})`),
  'an alias that renames columns': (db, { sql }) =>
    db.selectFrom(sql`${users(db).select('email')}`.as(sql`u(a)`)).selectAll(),
  'two columns of one name in a subquery': (db) =>
    db
      .selectFrom(
        db.selectFrom('invites').innerJoin('users', 'users.id', 'user_id').selectAll().as('a'),
      )
      .selectAll(),
  'a whole row as text': (db, { sql }) =>
    users(db).select(sql`${sql.table('users')}::text`.as('r')),
  'a whole row by its name': (db) => users(db).select('users as r'),
  'JSON that is taken apart': (db, { jsonBuildObject, sql }) =>
    users(db).select((eb) => sql`${jsonBuildObject({ e: eb.ref('email') })}->>'e'`.as('e')),
  'JSON in a comparison': (db, { jsonBuildObject }) =>
    users(db)
      .select('id')
      .where((eb) => eb(jsonBuildObject({ e: eb.ref('email') }), '=', '{}')),
  'DISTINCT in text': (db, { sql }) => users(db).select('email').modifyFront(sql`distinct`),
  'a position in text': (db, { sql }) => users(db).select('email').modifyEnd(sql`order by 1`),
  'a union in a modifier': (db, { sql }) =>
    users(db).select('email').modifyEnd(sql`union select 'a'`),
  'a part of a date': (db, { sql }) =>
    users(db).select(sql`extract(year from ${sql.ref('age')})`.as('y')),
  "a document's encrypted part": (db) =>
    users(db).select((eb) => eb.ref('settings', '->>').key('smtp').key('password').as('p')),
  'that part in text': (db, { sql }) =>
    users(db).select('id').where(sql`settings->'smtp'->>'password'`, '=', 'hunter.1'),
  'that part by its path': (db, { sql }) =>
    users(db).select(sql`json_extract(settings, '$.smtp.host', '$.smtp.password')`.as('p')),
  'what holds that part, in text': (db, { sql }) =>
    users(db).select(sql`settings->'$.smtp'`.as('p')),
  'what holds that part': (db) =>
    users(db).select((eb) => eb.ref('settings', '->$').key('smtp').as('p')),
  'a copy into a plain table': (db) =>
    db
      .insertInto('invites')
      .columns(['id', 'email'])
      .expression(users(db).select(['id', 'email'])),
  'a copy from a plain table': (db) =>
    db
      .insertInto('users')
      .columns(['id', 'email'])
      .expression(db.selectFrom('invites').select(['id', 'email'])),
  'a copy with no columns': (db) =>
    db.insertInto('users').expression(db.selectFrom('invites').selectAll()),
  'a copy from text': (db, { sql }) =>
    db.insertInto('users').columns(['id', 'email']).expression(sql`values (9, ${'ada@x'})`),
  'a copy of a bound value': (db) =>
    db
      .insertInto('notes')
      .columns(['id', 'body'])
      .expression(db.selectFrom('notes').select(['user_id', 'body'])),
  'a copy from another field': (db) =>
    db.updateTable('users').set((eb) => ({ ssn: eb.ref('email') })),
  'a copy in a conflict clause': (db) =>
    db
      .insertInto('invites')
      .columns(['id'])
      .expression(users(db).select('id'))
      .onDuplicateKeyUpdate((eb) => ({ email: eb.ref('users.email') })),
  'a change to a part of a document': (db, { sql }) =>
    db
      .updateTable('users')
      .set({ settings: sql`jsonb_set(settings, '{smtp,password}', ${'"hunter.9"'})` }),
  'JSON text that is none': (db) => db.updateTable('users').set({ settings: 'hunter.9' }),
  'a column to set that is an expression': (db, { sql }) =>
    db.updateTable('notes').set(sql`(id, user_id)`, sql`(7, 7)`),
  'a conflict clause in text': (db, { sql }) =>
    db.insertInto('notes').values({ id: 1 }).modifyEnd(sql`on conflict (id) do update set id = 8`),
  'a write in a statement of text': (db, { sql }) =>
    sql`${db.insertInto('users').values(NEW)} returning *`.execute(db),
  'a condition in a statement of text': (db, { sql, expressionBuilder }) =>
    sql`delete from users where ${expressionBuilder()('email', '=', 'ada@x')}`.execute(db),
  'a MERGE of bound rows': (db) =>
    db
      .mergeInto('notes')
      .using('invites', 'invites.id', 'notes.id')
      .whenMatched()
      .thenUpdateSet({ id: 8 }),
  'a view of the column': (db) => db.schema.createView('v').as(users(db).select('email')),
  'a view that searches': (db) => db.schema.createView('v').as(ada(users(db).select('id'))),
  'a table that is made from it': (db) => db.schema.createTable('v').as(users(db).selectAll()),
}
