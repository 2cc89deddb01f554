/** Node's `process`, or what there is of it in this runtime. */
export function hostProcess(): Partial<NodeJS.Process> | undefined {
  return globalThis.process;
}
