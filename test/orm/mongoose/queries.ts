// Queries as applications write them. Each must give what it does on the plain twin, or be refused.

const ids =
  (filter, options?) =>
  ({ User }) =>
    User.find(filter, '_id', options).sort('_id').lean()
const selecting =
  (projection, filter = {}) =>
  ({ User }) =>
    User.find(filter, projection).sort('_id').lean()
const piped =
  (...stages) =>
  ({ User }) =>
    User.aggregate([{ $sort: { _id: 1 } }, ...stages])
const ofTeams =
  (...stages) =>
  ({ Team }) =>
    Team.aggregate([{ $sort: { _id: 1 } }, ...stages])
const updating =
  (update, filter = {}, options = {}) =>
  ({ User }) =>
    User.findOneAndUpdate({ _id: 1, ...filter }, update, {
      returnDocument: 'after',
      updatePipeline: true,
      ...options,
    }).lean()
const saving =
  (change) =>
  async ({ User }) => {
    const ada = await User.findById(1)
    change(ada)
    return ada.save()
  }
const raw =
  (method, ...given) =>
  ({ User }) =>
    User.collection[method](...given)

const MEMBERS = {
  $lookup: { from: 'users', localField: '_id', foreignField: 'team', as: 'members' },
}
const LEAD = { $lookup: { from: 'users', localField: 'lead', foreignField: '_id', as: 'lead' } }
const EVE = {
  _id: 5,
  org: 'acme',
  email: 'eve~@x',
  cards: [{ _id: 9, number: '55~', pins: ['z~'] }],
  tags: ['new~'],
}

export const READS = {
  'all, hydrated': ({ User }) => User.find().sort('_id'),
  'all, lean': selecting({}),
  'a discriminator': ({ Staff }) => Staff.find().sort('_id'),
  async 'a cursor in batches'({ User }) {
    const all = []
    await User.find()
      .sort('_id')
      .lean()
      .cursor({ batchSize: 2 })
      .eachAsync((some) => all.push(some), { batchSize: 3 })
    return all
  },
  'a cursor as a stream': ({ User }) => User.find().sort('_id').cursor().toArray(),
  "an aggregation's cursor": ({ User }) => User.aggregate().sort('_id').cursor().toArray(),
  populate: ({ Team }) => Team.find().sort('_id').populate('lead', 'email cards.number'),
  'a lean populate': ({ Team }) => Team.find().sort('_id').populate('lead').lean(),
  'distinct on a plain field': ({ User }) => User.distinct('cards.kind', { note: { $ne: null } }),
  'a nested field': selecting('profile.ssn -_id'),
  'a nested projection': selecting({ address: { street: 1 } }),
  'a part of a document': selecting('settings.smtp settings.keys.secret'),
  'without a leaf': selecting('-settings.smtp.password -org -_id -cards.kind'),
  'a slice': selecting({ cards: { $slice: -1 }, tags: { $slice: 1 } }),
  'a plain position': selecting('cards.$', { 'cards.kind': 'amex' }),
  'a plain part of a document': ids({ 'settings.smtp.host': 'mail' }),
  'null and missing': ids({ $or: [{ email: null }, { note: { $exists: false } }] }),
  'null in an array': ids({ 'cards.number': null }),
  'empty arrays': ids({ $or: [{ tags: [] }, { cards: { $size: 2 } }] }),
  'a position that exists': ids({ 'tags.1': { $exists: true } }),
  'a pattern': ids({ note: /second~/ }),
  'a pattern that ignores case': ids({ note: { $regex: 'second~', $options: 'i' } }),
  'a dot stops at a line break': ids({ note: { $in: [/line.*second/, /^first.*line$/] } }),
  'a dot that does not': ids({ note: { $regex: 'line.*second~$', $options: 's' } }),
  'the end before a last line break': ids({ note: /ond~$/ }),
  'anchors at each line': ids({ note: { $not: /^second~$/m } }),
  'an empty search': ids({ note: /(?:)/i }),
  'characters in hex': ids({ note: { $in: [/\x66irst\x7e\x20l/, /Second\x2e/] } }),
  'a null element': ids({ tags: { $elemMatch: { $eq: null } } }),
  'the key beside an exclusion': raw('findOne', { _id: 1 }, { projection: { _id: 1, org: 0 } }),
  'a range of dates': ids({ org: 'acme', born: { $gte: '1900-01-01', $lt: new Date() } }),
  'the opposite of a range': ids({ born: { $not: { $gt: new Date(0) } } }),
  'a lookup': ofTeams(MEMBERS),
  'a lookup of one': ofTeams(LEAD, {
    $set: { lead: { $arrayElemAt: ['$lead', 0] }, size: { $size: '$lead' } },
  }),
  'a lookup as the root': ofTeams(
    LEAD,
    { $replaceRoot: { newRoot: { $first: '$lead' } } },
    { $project: { email: 1 } },
  ),
  'a projected lookup': ofTeams(MEMBERS, {
    $project: { 'members.email': 1, 'members.cards.pins': 1 },
  }),
  'members, filtered, mapped and counted': ofTeams(MEMBERS, {
    $project: {
      others: { $filter: { input: '$members', cond: { $ne: ['$$this._id', '$lead'] } } },
      names: { $map: { input: '$members', as: 'one', in: '$$one.name' } },
      size: { $size: { $ifNull: ['$members', []] } },
    },
  }),
  'a lookup of the same collection, projected away': piped(
    { $lookup: { from: 'users', localField: 'team', foreignField: 'team', as: 'peers' } },
    { $project: { email: 1 } },
    { $limit: 2 },
  ),
  'a graph': ofTeams({
    $graphLookup: {
      from: 'users',
      startWith: '$lead',
      connectFromField: 'x',
      connectToField: '_id',
      as: 'all',
    },
  }),
  'unwound arrays': piped(
    { $unwind: '$cards' },
    { $unwind: { path: '$cards.pins', preserveNullAndEmptyArrays: true } },
    { $unset: 'org' },
  ),
  'whole documents in groups': piped(
    { $group: { _id: '$team', first: { $first: '$$ROOT' }, all: { $push: '$$ROOT' } } },
    { $sort: { _id: 1 } },
  ),
  'a sum of plain fields': piped({ $group: { _id: null, sum: { $sum: '$team' } } }),
  'a union with itself': piped({
    $unionWith: { coll: 'users', pipeline: [{ $match: { _id: 2 } }] },
  }),
  'a plain window': piped({
    $setWindowFields: { sortBy: { _id: 1 }, output: { rank: { $rank: {} } } },
  }),
  'an overwritten field': piped({ $set: { email: '$name', 'cards.number': 0 } }),
}

/** These need no other cell of the document. */
export const MOVES = {
  'a renamed field': piped({
    $project: { mail: '$email', deep: { street: '$address.street' }, numbers: '$cards.number' },
  }),
  'mapped values, and null for a missing one': piped({
    $project: {
      note: { $ifNull: ['$note', null] },
      all: { $map: { input: '$cards', in: { number: '$$this.number', of: '$email' } } },
    },
  }),
  'values in groups': piped(
    {
      $group: { _id: '$team', all: { $push: '$email' }, last: { $last: { ssn: '$profile.ssn' } } },
    },
    { $sort: { _id: 1 } },
  ),
  'a subdocument as the root': piped(
    { $unwind: '$cards' },
    { $replaceWith: '$cards' },
    { $match: { number: '41~' } },
  ),
  'a search after a lookup': ofTeams(MEMBERS, { $match: { 'members.email': 'dee~@x' } }),
  'a search after a projection': piped({ $project: { email: 1 } }, { $match: { email: 'bob~@x' } }),
  'a search by a tenant that was projected away': piped(
    { $project: { email: 1 } },
    { $match: { org: 'acme' } },
  ),
  'an overwritten tenant': piped({ $set: { org: '$name' } }),
}

const acme = (filter) => ids({ org: 'acme', ...filter })
export const SEARCHES = {
  'a value that is cast': acme({ email: ' ada~@x ' }),
  'a date and a boolean': acme({ born: '1815-12-10', admin: 'true' }),
  'false, by its default': acme({ admin: false }),
  "a discriminator's field": ({ Staff }) => Staff.find({ org: 'zeta', salary: { $in: [70, 71] } }),
  'anything but a value': ids({ email: { $ne: 'ada~@x' } }),
  'an address in any case': ids({ email: /^ADA~@X$/i }),
  'a nested field': acme({ 'profile.ssn': { $nin: ['078~'] } }),
  'any element': acme({ 'cards.number': '37~' }),
  'no element': acme({ 'cards.number': { $ne: '37~' } }),
  'one position': acme({ 'cards.1.number': { $in: ['37~', '41~'] } }),
  'one element for two conditions': acme({
    cards: { $elemMatch: { number: '41~', kind: 'amex' } },
  }),
  'the element that matched': selecting('cards.$', { org: 'acme', 'cards.number': '37~' }),
  'the element that matched, beside fields that are no arrays': selecting('cards.$', {
    ...{ _id: 1, org: 'acme', email: 'ada~@x', 'profile.nick': 'A', 'address.city': 'Bath' },
    ...{ $or: [{ name: 'Ada' }, { team: 2 }], access: { $ne: 'guest' } },
    'cards.number': '37~',
  }),
  'an element in a projection': selecting(
    { cards: { $elemMatch: { number: '37~' } } },
    { _id: 1, org: 'acme' },
  ),
  'a bare element': acme({ tags: 'blue~' }),
  'all of some elements': acme({ tags: { $all: ['red~', 'blue~'] } }),
  'none of some elements': acme({ tags: { $nin: ['blue~'] } }),
  'a tenant in an earlier stage': piped(
    { $match: { org: 'acme' } },
    { $match: { 'profile.ssn': '219~' } },
  ),
}

export const WRITES = {
  create: ({ User }) => User.create(EVE),
  'a lean insertMany': ({ User }) => User.insertMany([EVE], { lean: true }),
  'a new discriminator': ({ Staff }) => Staff.create({ ...EVE, salary: 5 }),
  'a save without middleware': ({ User }) => new User(EVE).save({ middleware: false }),
  "the driver's own insert": raw('insertOne', EVE),
  'a save of nested fields': saving((ada) => {
    ada.set({
      'profile.ssn': '999~',
      'address.street': 'Oak~',
      photo: Buffer.from('gif~'),
      admin: false,
    })
    ada.vault.set('pin', '2~')
  }),
  'a save of whole subdocuments': saving((ada) =>
    ada.set({ profile: { nick: 'B' }, address: { street: 'Oak~' }, vault: { pin: '3~' } }),
  ),
  'a save that unsets': saving((ada) =>
    ada.set({ email: undefined, 'cards.0.number': undefined, born: null }),
  ),
  'a save in an array': saving((ada) => {
    ada.cards[1].number = '60~'
    ada.cards[0].pins.push('r~')
    ada.tags[0] = 'green~'
  }),
  'a save that pushes': saving((ada) => [ada.cards.push(EVE.cards[0]), ada.tags.push('x~', 'y~')]),
  'a save that reorders': saving((ada) =>
    ada.set({ cards: ada.cards.toReversed(), tags: ada.tags.toReversed() }),
  ),
  'a save that pulls a subdocument': saving((ada) => ada.cards.pull(1)),
  'a save of JSON': saving((ada) => {
    ada.prefs.theme = 'light~'
    ada.markModified('prefs')
  }),
  'a leaf of a document': updating({
    'settings.smtp.password': 'new~',
    'settings.keys.0': { secret: 't~' },
  }),
  'a plain part of a document': updating({
    $set: { 'settings.smtp.host': 'post' },
    $inc: { 'settings.count': 1 },
  }),
  'a plain position': updating({ 'cards.$.number': '60~' }, { 'cards.kind': 'amex' }),
  'every position': updating({ 'cards.$[].number': '60~' }),
  'a push at a position': updating({
    $push: { cards: { $each: EVE.cards, $sort: { _id: -1 }, $slice: 2 } },
  }),
  'a pop': updating({ $pop: { tags: -1, cards: 1 } }),
  'a plain pipeline': updating([{ $set: { name: { $concat: ['$name', '!'] } } }]),
  'undefined, which the driver writes as null': raw(
    'updateOne',
    { _id: 1 },
    { $set: { email: undefined } },
  ),
  'a Map as an update': raw('updateOne', { _id: 1 }, { $set: new Map([['email', 'map~@x']]) }),
  'a replacement': ({ User }) =>
    User.replaceOne({ _id: 1 }, { org: 'zeta', email: 'new~@x', tags: ['a~'] }),
  'an upsert by the key': updating(
    { $set: { note: 'n~' } },
    { _id: 7, org: 'acme' },
    { upsert: true },
  ),
  'an upsert takes the values of its filter': updating(
    { name: 'N' },
    { _id: 7, org: 'acme', email: 'new~@x', 'profile.ssn': { $in: ['5~'] } },
    { upsert: true },
  ),
  'an upsert takes the one value of $all': ({ User }) =>
    User.findOneAndUpdate(
      { org: 'acme', email: { $all: ['new~@x'] } },
      { $setOnInsert: { _id: 7 } },
      { upsert: true },
    ),
  'an unset that is given the old value': raw(
    'updateOne',
    { _id: 2 },
    { $unset: { note: 'Second~' } },
  ),
  'an upsert overwrites the value of its filter': updating(
    { email: 'other~@x' },
    { _id: 7, org: 'acme', email: 'new~@x' },
    { upsert: true },
  ),
  async 'a bulkSave of old and new documents'({ User }) {
    const all = await User.find({ org: 'acme' })
    await User.bulkSave([new User(EVE), ...all.map((one) => one.set({ email: `${one.name}~@y` }))])
  },
  'a bulk write of each kind': async ({ User }) =>
    (
      await User.bulkWrite([
        { insertOne: { document: EVE } },
        { replaceOne: { filter: { _id: 2 }, replacement: { org: 'acme', note: 'r~' } } },
        { updateOne: { filter: { _id: 1 }, update: { $push: { tags: 'b~' } } } },
        { deleteMany: { filter: { email: 'dee~@x' } } },
      ])
    ).deletedCount,
}

/** These search and write, so a tenant must be named. */
export const SEARCHING_WRITES = {
  'the position that matched': updating(
    { 'cards.$.number': '60~' },
    { org: 'acme', 'cards.number': '37~' },
  ),
  'the position of one element that matched twice': updating(
    { 'cards.$.kind': 'gone' },
    { org: 'acme', cards: { $elemMatch: { kind: 'amex', number: { $in: ['37~', null] } } } },
  ),
  'a position, unless another element has the value': updating(
    { 'cards.$.number': '60~' },
    { org: 'acme', 'cards._id': 2, 'cards.number': { $ne: '60~' } },
  ),
  'positions by a filter': updating(
    { 'cards.$[one].kind': 'gone' },
    { org: 'acme' },
    { arrayFilters: [{ 'one.number': '41~' }] },
  ),
  'a pull by a field': updating({ $pull: { cards: { number: '41~' } } }, { org: 'acme' }),
  'a pull of values': updating({ $pull: { tags: { $in: ['red~', 'none~'] } } }, { org: 'acme' }),
  'a pull of arrays, of which there are none': ({ User }) =>
    User.collection.updateOne(
      { _id: 1, org: 'acme' },
      { $pull: { tags: { $elemMatch: { $eq: 'red~' } } } },
    ),
  'a pullAll': updating({ $pullAll: { tags: ['blue~'] } }, { org: 'acme' }),
}

export const REFUSED = {
  'a position that two fields could give': updating(
    { 'cards.$.kind': 'gone' },
    { org: 'acme', 'cards.kind': 'visa', 'cards.number': '37~' },
  ),
  'a position that two arrays could give': selecting('cards.$', {
    ...{ org: 'acme', tags: 'red~' },
    cards: { $elemMatch: { kind: 'amex' } },
  }),
  'a position that a plain array could give': selecting('cards.$', {
    ...{ org: 'acme', access: 'admin' },
    'cards.number': '37~',
  }),
  'a position that an array of no schema could give': selecting('cards.$', {
    ...{ org: 'acme', 'settings.labels': 'a' },
    'cards.number': '37~',
  }),
  'a position that two elements could give': selecting('cards.$', {
    org: 'acme',
    $and: [
      { cards: { $elemMatch: { number: '37~' } } },
      { cards: { $elemMatch: { _id: { $in: [1, 9] } } } },
    ],
  }),
  'a position that an $or could give': selecting('cards.$', {
    ...{ org: 'acme', 'cards.kind': 'visa' },
    $or: [{ 'cards.number': '37~' }, { 'cards.number': '38~' }],
  }),
  'a position that the server may find once it has simplified a search': selecting('cards.$', {
    ...{ org: 'acme', email: 'ada~@x' },
    'cards._id': { $not: { $ne: 2 } },
  }),
  'a position that a key names': selecting('cards.$', { org: 'acme', 'cards.1.number': '37~' }),
  'a position of a value or null': selecting('cards.$', {
    org: 'acme',
    'cards.number': { $in: ['37~', null] },
  }),
  'a position of two values': updating(
    { 'tags.$': 'green~' },
    { org: 'acme', tags: { $all: ['blue~', 'red~'] } },
  ),
  'a sort by what holds a field': ids({}, { sort: { profile: 1 } }),
  'a whole subdocument': ids({ address: { street: 'Elm~', city: 'Bath' } }),
  'a whole array': ids({ tags: ['red~', 'blue~'] }),
  'null, which JSON may have in an array': ids({ prefs: { $ne: null } }),
  'the text of a date, which nothing casts': piped({ $match: { born: '1815-12-10' } }),
  'the text of a date, as a bound': piped({ $match: { born: { $gt: '1900-01-01' } } }),
  'the text of a boolean, written': ({ User }) =>
    User.collection.updateOne({ _id: 1 }, { $set: { admin: 'true' } }),
  'a field inside JSON': ids({ 'prefs.theme': 'dark~' }),
  'a leaf of a document': ids({ 'settings.smtp.password': 'hunter~' }),
  'a leaf in an array': ids({ 'settings.keys.secret': 's~' }),
  'a regular expression that could be slow': ids({ note: /(a+)+~/ }),
  'a pattern without filter': ids({ email: /ada~/ }),
  'a remainder': raw('findOne', { salary: { $mod: [2, 0] } }),
  'the type of an envelope': ids({ born: { $type: 'date' } }),
  'an expression': ids({ $expr: { $eq: ['$email', 'ada~@x'] } }),
  'a field by its name': raw('findOne', { $expr: { $eq: [{ $getField: 'email' }, 'ada~@x'] } }),
  JavaScript: ids({ $where: 'this.email' }),
  'a collation of numbers': ids(
    { email: 'ada~@x' },
    { collation: { locale: 'en', numericOrdering: true } },
  ),
  'a collation without accents': ids(
    { email: 'ada~@x' },
    { collation: { locale: 'en', strength: 1 } },
  ),
  'a regular expression as a value': raw('findOne', { email: { $eq: /^ada~@x$/i } }),
  'a projection without a position': selecting('-tags.0'),
  'a stage that sets a position': piped({ $set: { 'cards.0': 1 } }),
  'the first by a value': piped({
    $group: { _id: null, name: { $top: { sortBy: { email: 1 }, output: '$name' } } },
  }),
  'elements by a value': piped({
    $set: { cards: { $filter: { input: '$cards', cond: { $eq: ['$$this.number', '41~'] } } } },
  }),
  'a plain value for a missing one': piped({ $set: { note: { $ifNull: ['$note', 'none'] } } }),
  'an upsert whose filter would make an object of an array': raw(
    'updateOne',
    { _id: 7, 'cards.kind': 'visa' },
    { $set: { name: 'N' } },
    { upsert: true },
  ),
  'an upsert by a value in an array': raw(
    'updateOne',
    { _id: 7, org: 'acme', 'cards.number': '41~' },
    { $set: { name: 'N' } },
    { upsert: true },
  ),
  'an upsert at a position': raw(
    'updateOne',
    { _id: 7, org: 'acme' },
    { $set: { 'tags.0': 'a~' } },
    { upsert: true },
  ),
  'a projection inside JSON': selecting('prefs.theme'),
  'a slice of JSON': selecting({ prefs: { $slice: 1 } }),
  'distinct elements': ({ User }) => User.distinct('cards'),
  'a computed value': piped({ $project: { size: { $strLenCP: '$email' } } }),
  'a set of values': piped({ $group: { _id: null, all: { $addToSet: '$tags' } } }),
  'a search apart from its index': piped(
    { $project: { mail: '$email' } },
    { $match: { mail: 'ada~@x' } },
  ),
  'unwound JSON': piped({ $unwind: '$prefs' }),
  'a copy into another collection': piped({ $out: 'copy' }),
  'a merge into the collection': ofTeams({ $merge: { into: 'users' } }),
  'a stage that is not known': piped({ $redact: '$$KEEP' }),
  'a join by a value': piped({
    $lookup: { from: 'teams', let: { email: '$email' }, pipeline: [], as: 'all' },
  }),
  'a field inside JSON, written': updating({ 'prefs.theme': 'light~' }),
  'a date in JSON': updating({ prefs: { at: new Date() } }),
  'a push that moves leaves': updating({ $push: { 'settings.keys': { secret: 'n~' } } }),
  'a leaf at a position that matched': updating(
    { 'settings.keys.$.secret': 'n~' },
    { 'settings.smtp.host': 'mail' },
  ),
  'an addToSet': updating({ $addToSet: { tags: 'red~' } }),
  'a sorted push': updating({ $push: { tags: { $each: ['a~'], $sort: 1 } } }),
  'the current date': updating({ $currentDate: { born: true } }),
  'a rename away': raw('updateOne', {}, { $rename: { profile: 'old' } }),
  'a pipeline that reads a field': updating([{ $set: { name: '$email' } }]),
  'a pipeline that replaces': updating([{ $replaceWith: { email: 'a~@x' } }]),
  'an array where an object is declared': raw('insertOne', { profile: [{ ssn: '1~' }] }),
  'a name with a dot': raw('insertOne', { 'profile.ssn': '1~' }),
  'a token alone': raw('updateOne', {}, { $unset: { emailIndex: 1 } }),
  "the driver's bulk builder": raw('initializeOrderedBulkOp'),
  "a connection's bulkWrite": ({ connection }) =>
    connection.bulkWrite([{ model: 'User', name: 'insertOne', document: EVE }]),
  "a connection's aggregate": ({ connection }) =>
    connection.aggregate([{ $documents: [{ _id: 1 }] }, MEMBERS]),
  "a connection's watch": ({ connection }) => connection.watch(),
}
