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
export {
  type MigrateColumnsOptions,
  type MigrateColumnsReport,
  type MigrateOptions,
  migrate,
} from './migrate/migrate.js'
export type { MigrateReport } from './migrate/report.js'
export { type ColumnPlan, type PlanOptions, type PlanReport, plan } from './plan/plan.js'
export type { NextStep, Stage } from './plan/stage.js'
export { type SplitColumnsOptions, type SplitOptions, splitRanges } from './ranges.js'
export type { NoProof } from './retire/proof.js'
export type { KeyNeed, RetireReport, Unseen } from './retire/retire.js'
export { type RotateOptions, type RotateReport, rotate } from './rotate/rotate.js'
export {
  type RotateTenantsOptions,
  type RotateTenantsReport,
  type RotateTenantsStep,
  rotateTenants,
  type TenantRotation,
} from './rotate/rotate-tenants.js'
export type { RotateStep, RotateStop } from './rotate/rotation.js'
export type { ColumnScan } from './scan/column-scan.js'
export {
  type ScanColumnsOptions,
  type ScanColumnsReport,
  type ScanOptions,
  type ScanReport,
  scan,
} from './scan/scan.js'
export type { TableRange } from './shared/options.js'
export type { Caveat, RowFailure } from './shared/report.js'
export type { ColumnPlace } from './shared/target.js'
export {
  type UndoColumnsOptions,
  type UndoColumnsReport,
  type UndoOptions,
  type UndoReport,
  undo,
} from './undo/undo.js'
