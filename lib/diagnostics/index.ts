export type { AcquireEvent, RejectEvent, ReleaseEvent } from './channels.js';
export { enableDiagnostics, formatSnapshot, snapshot, toMermaid } from './enable.js';
export type { Diagnostics, DiagnosticsOptions } from './enable.js';
export { enableMetrics } from './metrics.js';
export type { Metrics } from './metrics.js';
export type { CallSnapshot, PrimitiveSnapshot } from './snapshot.js';
