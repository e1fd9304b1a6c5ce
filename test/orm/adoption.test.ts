import { test } from 'vitest'
import { HAS_SERVERS } from '../support/databases.js'
import { describeAdoption } from './conformance/adoption.js'
import drizzle from './drizzle/harness.js'
import kysely from './kysely/harness.js'
import mongoose from './mongoose/harness.js'
import prisma from './prisma/harness.js'
import sequelize from './sequelize/harness.js'
import typeorm from './typeorm/harness.js'

if (!HAS_SERVERS) test.skip('An adoption needs servers')
for (const harness of [drizzle, kysely, mongoose, prisma, sequelize, typeorm])
  describeAdoption(harness)
