const reported = new Set<string>();

/**
 * Warns, once in a process for each name, of the options that `maker` does not know. A misspelt cap is no
 * cap, but to throw would break the programs that pass a wider object.
 */
export function warnOfUnknownOptions(maker: string, options: object, known: readonly string[]): void {
  for (const name of Object.keys(options)) {
    if (known.includes(name)) continue;
    const warning = `unpark: ${maker} ignores the unknown option ${JSON.stringify(name)}`;
    if (!reported.has(warning)) console.warn(warning);
    reported.add(warning);
  }
}
