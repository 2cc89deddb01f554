// Warnings about calls that are probably mistakes. To throw would break the programs that already make them.

const reported = new Set<string>();

/** Writes `text` to `console.warn`, once in a process. */
export function warnOnce(text: string): void {
  if (reported.has(text)) return;
  reported.add(text);
  console.warn(`unpark: ${text}`);
}

/** Warns of each option that `maker` does not know, because a misspelt cap is no cap. */
export function warnOfUnknownOptions(maker: string, options: object, known: readonly string[]): void {
  for (const name of Object.keys(options)) {
    if (!known.includes(name)) warnOnce(`${maker} ignores the unknown option ${JSON.stringify(name)}`);
  }
}
