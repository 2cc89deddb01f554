import { checkInteger, checkOptions } from './check.js';
import type { WeightOptions } from './types.js';

/** The checked `weight` option, or its default. */
export function weightOf(options: WeightOptions | undefined): number {
  if (options === undefined) return 1;
  checkOptions(options);
  return options.weight === undefined ? 1 : checkInteger('weight', options.weight, 0);
}
