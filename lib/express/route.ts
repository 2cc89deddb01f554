// The arguments that `exclusive` and `limited` share, checked.
import { checkFunction, checkLimit, checkNumber } from '../core/check.js';
import { identify, type Identity } from '../core/identity.js';
import { warnOfUnknownOptions } from '../core/warnings.js';
import type { NodeHandler, RouteOptions } from './types.js';

const SHARED_OPTIONS = ['key', 'name', 'timeout', 'maxWaiters', 'disconnectGrace', 'holdTimeout', 'shed'];

export interface Route {
  /** The middleware form has none. */
  readonly handler: NodeHandler | undefined;
  /** How errors refer to it: `exclusive(pay)`. */
  readonly label: string;
  /** For a lock that the route makes itself, so that diagnostics can tell routes apart. */
  readonly lockName: string;
  /** False if the user gave it `locks` or a `semaphore`. */
  readonly hasOwnLock: boolean;
  /** What a named route publishes its metrics under, if no lock of its own does that. */
  readonly published: Identity | undefined;
  /** Its stack shows the user's line, since only Express is on the stack of a request. */
  readonly origin: Error;
  readonly timeout: number;
  readonly maxWaiters: number;
  readonly disconnectGrace: number;
  readonly holdTimeout: number;
}

/** A router is a function. A lock or a promise in a handler's place is a mistake, which must not pass for options. */
function isOptions(value: unknown): boolean {
  if (typeof value !== 'object' || !value || Array.isArray(value)) return false;
  return !['withLock', 'withPermit', 'then'].some((method) => method in value);
}

/** The handler, if there is one, and the options. */
export function splitArguments<Options>(args: unknown[]): [NodeHandler | undefined, Options | undefined] {
  const [first, second] = args;
  if (args.length === 0 || (isOptions(first) && second === undefined)) return [undefined, first as Options];
  checkFunction('handler', first);
  const { length } = first as NodeHandler;
  // Express knows an error handler by its four parameters, and would call the wrapper as an ordinary one.
  if (length > 3) throw new TypeError(`handler must take (req, res, next), got ${length} parameters`);
  return [first as NodeHandler, second as Options];
}

export function checkRoute(
  wrapper: 'exclusive' | 'limited',
  handler: NodeHandler | undefined,
  options: RouteOptions = {},
): Route {
  const identity = identify(wrapper, options);
  const sourceOption = wrapper === 'exclusive' ? 'locks' : 'semaphore';
  const known = [...SHARED_OPTIONS, sourceOption];
  warnOfUnknownOptions(wrapper, options, wrapper === 'limited' ? [...known, 'concurrency'] : known);
  const {
    name,
    timeout = 30_000,
    maxWaiters = 10_000,
    disconnectGrace = 30_000,
    holdTimeout = Infinity,
  } = options;
  const label = `${wrapper}(${name ?? handler?.name ?? ''})`;
  const hasOwnLock = Reflect.get(options, sourceOption) === undefined;
  return {
    handler,
    label,
    lockName: name ?? label,
    hasOwnLock,
    published: name && !hasOwnLock ? identity : undefined,
    origin: new Error(),
    timeout: checkNumber('timeout', timeout),
    maxWaiters: checkLimit('maxWaiters', maxWaiters, 0),
    disconnectGrace: checkNumber('disconnectGrace', disconnectGrace, 0),
    holdTimeout: checkNumber('holdTimeout', holdTimeout, 0),
  };
}
