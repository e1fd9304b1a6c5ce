// The entry point everseal/db on Node.

export * from '../columns/index.js'
export type {
  Database,
  KeyRange,
  PlanStep,
  PrimaryKey,
  SideEffect,
  Where,
} from '../stores/store.js'
export type { Caveat } from './migration/caveats.js'
export type { ColumnScan } from './migration/census.js'
export type { RowFailure } from './migration/failures.js'
export {
  type MigrateColumnsOptions,
  type MigrateColumnsReport,
  type MigrateOptions,
  migrate,
} from './migration/migrate.js'
export type { TableRange } from './migration/options.js'
export type { NoProof } from './migration/proof.js'
export { type SplitColumnsOptions, type SplitOptions, splitRanges } from './migration/ranges.js'
export {
  type ScanColumnsOptions,
  type ScanColumnsReport,
  type ScanOptions,
  type ScanReport,
  scan,
} from './migration/scan.js'
export type { MigrateReport } from './migration/tally.js'
export type { ColumnPlace } from './migration/target.js'
export {
  type UndoColumnsOptions,
  type UndoColumnsReport,
  type UndoOptions,
  type UndoReport,
  undo,
} from './migration/undo.js'
export { type ColumnPlan, type PlanOptions, type PlanReport, plan } from './plan/plan.js'
export type { KeyNeed, RetireReport, Unseen } from './retire/report.js'
