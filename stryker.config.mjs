export default {
  mutate: ['lib/{core,locks,queues}/*.ts'],
  plugins: ['./scripts/mutation/runner.mjs'],
  testRunner: 'specs',
  coverageAnalysis: 'perTest',
  ignorePatterns: ['dist', 'reports', 'bench', 'examples', 'docs'],
  reporters: ['clear-text', 'json', 'html', 'progress-append-only'],
  clearTextReporter: { reportTests: false, logTests: false },
  // Long enough that only an endless loop, and no loaded machine, ends in a timeout.
  timeoutMS: 15_000,
  thresholds: { high: 95, low: 90, break: 90 },
};
