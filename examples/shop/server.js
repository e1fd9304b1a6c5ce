// The shop. Its queries are the same in every version.
import { createServer } from 'node:http'
import { json } from 'node:stream/consumers'
import { eq } from 'drizzle-orm'

const { db, users } = await import(process.env.VERSION === 'plain' ? './db-before.js' : './db.js')
const user = { id: users.id, email: users.email }

const routes = {
  '/signup': (email) => db.insert(users).values({ email }).returning(user),
  '/login': (email) => db.select(user).from(users).where(eq(users.email, email)),
}

const server = createServer(async (request, response) => {
  try {
    const { email } = await json(request)
    response.end(JSON.stringify(await routes[request.url](email)))
  } catch (error) {
    console.error(error)
    response.writeHead(500).end()
  }
})

server.listen(0, '127.0.0.1', () => process.send(server.address().port))
process.on('disconnect', () => process.exit())
