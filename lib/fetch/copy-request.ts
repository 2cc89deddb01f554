// Copies the arguments of a call. fetch reads them at once, so callers change and reuse them, and a request that
// has to wait needs its own. Everything goes by shape, so that the classes of another realm or fetch pass.
import { shadow } from './body-watch.js';

type Body = NonNullable<RequestInit['body']>;

/** What fetch reads of `init`. The getters of a class are not enumerable, so they must be asked for by name. */
const INIT_FIELDS = [
  'body',
  'cache',
  'credentials',
  'dispatcher',
  'duplex',
  'headers',
  'integrity',
  'keepalive',
  'method',
  'mode',
  'priority',
  'redirect',
  'referrer',
  'referrerPolicy',
  'signal',
];

const prototypeOf = (value: object): object | null => Object.getPrototypeOf(value) as object | null;

function isPlainObject(value: object): boolean {
  const prototype = prototypeOf(value);
  return prototype === null || prototypeOf(prototype) === null;
}

/** Text and blobs cannot change, and a stream cannot be copied. */
function copyBody(body: Body): Body {
  if (body instanceof URLSearchParams) return new URLSearchParams(body);
  if (body instanceof ArrayBuffer) return body.slice(0);
  if (ArrayBuffer.isView(body)) return new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice();
  if (!(body instanceof FormData)) return body;
  const form = new FormData();
  body.forEach((value, name) => form.append(name, value));
  return form;
}

export function copyInit(init: RequestInit): RequestInit {
  const copy: RequestInit & Record<string, unknown> = { ...init };
  if (!isPlainObject(init)) {
    const names = [...INIT_FIELDS];
    for (const name in init) names.push(name);
    for (const name of names) {
      if (name in init) copy[name] = init[name as keyof RequestInit];
    }
  }
  const { headers, body } = copy;
  if (headers) copy.headers = isPlainObject(headers) ? { ...headers } : new Headers(headers);
  if (body) copy.body = copyBody(body);
  return copy;
}

/** Any field in `init` resets a `Request`'s referrer and its policy, so whoever adds a field must restate them. */
export function referrerOf({ referrer, referrerPolicy }: Request): RequestInit {
  return { referrer, referrerPolicy };
}

/** The prototype of the `Request` class itself, below any subclass. Undefined for a mock that has no class. */
function basePrototypeOf(request: Request): Request | undefined {
  let base: object | undefined;
  for (let prototype = prototypeOf(request); prototype; prototype = prototypeOf(prototype)) {
    if (Object.hasOwn(prototype, 'clone')) base = prototype;
  }
  return base as Request | undefined;
}

/**
 * Gives `copy` the class of `original`, and the properties that its user has added. A subclass's constructor
 * cannot be called, since it may take other arguments. So its members run on `original`, which has its private fields.
 */
function inheritFrom(original: Request, copy: Request, base: Request): Request {
  for (const key of Reflect.ownKeys(original)) {
    const descriptor = Object.getOwnPropertyDescriptor(original, key);
    if (descriptor && !(key in copy)) Object.defineProperty(copy, key, descriptor);
  }
  const prototype = prototypeOf(original);
  if (prototype === base) return copy;
  for (let subclass = prototype; subclass && subclass !== base; subclass = prototypeOf(subclass)) {
    for (const key of Reflect.ownKeys(subclass)) {
      if (key === 'constructor' || Object.hasOwn(copy, key)) continue;
      // fetch ignores an override of a standard member, such as `url`.
      const get = key in base ? () => Reflect.get(base, key, copy) as unknown : () => memberOf(original, key);
      Object.defineProperty(copy, key, { get, set: (value) => shadow(copy, key, value), configurable: true });
    }
  }
  return Object.setPrototypeOf(copy, prototype) as Request;
}

function memberOf(request: Request, key: PropertyKey): unknown {
  const value: unknown = Reflect.get(request, key);
  return typeof value === 'function' ? value.bind(request) : value;
}

/** A copy that takes the body of `request`, as fetch would, unless `init` brings another. */
export function copyRequest(request: Request, init?: RequestInit): Request {
  const base = basePrototypeOf(request);
  if (!base) return request;
  return inheritFrom(request, new (base.constructor as typeof Request)(request, init), base);
}

/** A copy that leaves `request` its body. */
export function cloneRequest(request: Request): Request {
  const base = basePrototypeOf(request);
  return base ? inheritFrom(request, base.clone.call(request), base) : request;
}
