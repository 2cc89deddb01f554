/** Node's `process`, or what there is of it here. Next's edge runtime has one whose functions all throw. */
export function hostProcess(): Partial<NodeJS.Process> | undefined {
  const host: Partial<NodeJS.Process> | undefined = globalThis.process;
  return host?.versions && host;
}
