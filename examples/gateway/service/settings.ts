// What differs from one deployment to the next. Times are in milliseconds.

function text(name: string, fallback?: string): string {
  const value = process.env[name] || fallback;
  if (value === undefined) throw new Error(`Set the environment variable ${name}`);
  return value;
}

function wholeNumber(name: string, fallback: number): number {
  const value = text(name, String(fallback));
  if (!/^\d+$/.test(value)) throw new Error(`${name} must be a whole number, but is "${value}"`);
  return Number(value);
}

export const settings = {
  redisUrl: text('REDIS_URL'),
  modelUrl: text('MODEL_URL'),
  host: text('LISTEN_HOST', '127.0.0.1'),
  port: wholeNumber('PORT', 3000),
  /** How long a dead process keeps its locks and permits. */
  lease: wholeNumber('LEASE', 10_000),
  /** How long the model may be silent, before or during a reply. */
  modelTimeout: wholeNumber('MODEL_TIMEOUT', 10_000),
};
