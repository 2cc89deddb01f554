import type { CallSnapshot, PrimitiveSnapshot } from './snapshot.js';
import { printable, purposeOf, titleOf } from './wording.js';

/**
 * All but letters, digits and a little punctuation. Mermaid also reads Markdown's underscores and icon
 * names such as `fa:fa-user` inside quotes, and looks for three of its keywords anywhere on a line.
 */
const UNSAFE = /[^\p{L}\p{N} .,/:_-]|:(?!\d)|(?<![a-z\d])_|s(?=tyle)|c(?=lassDef)|d(?=irection)/gu;

function quoted(text: string): string {
  return `"${printable(text).replace(UNSAFE, (char) => `#${char.codePointAt(0)};`)}"`;
}

export function mermaidOf(primitives: readonly PrimitiveSnapshot[]): string {
  const lines = ['flowchart LR'];
  const calls = new Map<number, CallSnapshot>();
  const edge = (verb: string, call: CallSnapshot): string => {
    calls.set(call.id, call);
    return `-->|${quoted(`${verb}${purposeOf(call.mode)}, ${Math.round(call.age)} ms`)}|`;
  };
  // Node ids are numbered, so that no text of the user's is ever outside quotes.
  primitives.forEach(({ label, key, holders, waiters }, index) => {
    lines.push(`  p${index}[${quoted(titleOf(label, key))}]`);
    for (const call of holders) lines.push(`  p${index} ${edge('held', call)} c${call.id}`);
    for (const call of waiters) lines.push(`  c${call.id} ${edge('waits', call)} p${index}`);
  });
  for (const { id, inside, site } of calls.values()) {
    lines.push(
      `  c${id}([${quoted(`call ${id} at ${site?.replace(/.*[\\/]/, '') ?? 'an unknown place'}`)}])`,
    );
    if (inside !== undefined && calls.has(inside)) lines.push(`  c${inside} -.->|calls| c${id}`);
  }
  return lines.join('\n');
}
