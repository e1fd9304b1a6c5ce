import { describeConformance } from '../conformance/suite.js'
import harness from './harness.js'

describeConformance(harness)
