// The `defaults` option: the `timeout` and `holdTimeout` of the calls that give none.
import { badArgument, checkNumber, isOptions } from './check.js';
import type { Identity } from './identity.js';
import type { DefaultsOptions, HoldOptions } from './types.js';
import { warnOfUnknownOptions, warnOnce } from './warnings.js';

export type Defaults = NonNullable<DefaultsOptions['defaults']>;

export const DEFAULT_NAMES = ['timeout', 'holdTimeout'] as const;

/** A checked copy of the `defaults` option, or undefined if it sets nothing. `options` passed `checkOptions`. */
export function defaultsOf({ kind }: Identity, options: DefaultsOptions | undefined): Defaults | undefined {
  for (const name of DEFAULT_NAMES) {
    if ((options as Defaults | undefined)?.[name] === undefined) continue;
    warnOnce(`${kind} ignores the option "${name}". For every call to have it, write defaults: { ${name} }`);
  }
  const defaults = options?.defaults;
  if (defaults === undefined) return undefined;
  if (!isOptions(defaults)) throw badArgument('defaults', 'an object', defaults);
  warnOfUnknownOptions(`${kind}'s defaults`, defaults, DEFAULT_NAMES);
  const { timeout, holdTimeout } = defaults;
  if (timeout !== undefined) checkNumber('defaults.timeout', timeout);
  if (holdTimeout !== undefined) checkNumber('defaults.holdTimeout', holdTimeout, 0);
  return timeout === undefined && holdTimeout === undefined ? undefined : { timeout, holdTimeout };
}

/** The options of one call, with `defaults` filled in. Bad options pass unchanged, for the call to reject. */
export function withDefaults<O extends HoldOptions>(
  defaults: Defaults | undefined,
  options: O | undefined,
): O | undefined {
  if (defaults === undefined) return options;
  if (options === undefined) return defaults as O;
  if (!isOptions(options)) return options;
  // Read by name, because a spread would lose the fields that are inherited.
  const { signal, priority, weight, key, cost } = options as O & Record<string, unknown>;
  const { timeout = defaults.timeout, holdTimeout = defaults.holdTimeout } = options;
  return { signal, timeout, holdTimeout, priority, weight, key, cost } as unknown as O;
}
