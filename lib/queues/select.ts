import { badArgument, checkFlag, checkOptions, checkWait } from '../core/check.js';
import { ClosedError } from '../core/errors.js';
import { identify } from '../core/identity.js';
import { JointWait, JointWaitPart } from '../core/joint-wait.js';
import type { WaitOptions } from '../core/types.js';
import { waitTimeout } from '../core/failures.js';
import { withdrawTogether } from '../core/waiter.js';
import type { Channel, ChannelLine, ChannelWaiter } from './channel.js';
import { checkClause } from './clause.js';
import type { SelectClause } from './types.js';

/** How `select` and `trySelect` choose. */
export interface SelectOptions {
  /** Choose the first ready clause in key order, which can starve the others. By default it is random. */
  biased?: boolean | undefined;
}

/** The clause that was committed: its `key`, and as `value` the item taken, or undefined for a put. */
export type Selected<C> = {
  [K in keyof C]-?: {
    key: K extends number ? `${K}` : K;
    value: NonNullable<C[K]> extends SelectClause<infer V> ? V : never;
  };
}[keyof C];

type Clauses<C> = { [K in keyof C]: SelectClause<unknown> };

/** One clause in one select. The payload is the entry to put, or undefined for a take. */
class Choice extends JointWaitPart implements ChannelWaiter {
  constructor(
    readonly key: string | symbol,
    readonly channel: Channel<unknown>,
    entry: unknown,
    joint: JointWait,
  ) {
    super(entry, joint);
  }

  get line(): ChannelLine {
    return this.payload === undefined ? this.channel.consumers : this.channel.producers;
  }

  get isImpossible(): boolean {
    return this.payload === undefined ? this.channel.isExhausted : this.channel.isClosed;
  }

  /** Commits the clause if it is ready. One that `close(error)` has ended is ready to throw. */
  attempt(): object | undefined {
    const { key, channel, payload } = this;
    if (this.isImpossible && channel.failure !== undefined) throw channel.failure;
    if (payload !== undefined) return channel.offer(payload) ? { key, value: undefined } : undefined;
    const value = channel.poll();
    return value === undefined ? value : { key, value };
  }

  override grant(value: unknown): void {
    super.grant({ key: this.key, value });
  }

  dismiss(): void {
    const { failure } = this.channel;
    withdrawTogether(() => {
      this.leave();
      if (failure !== undefined || !this.joint.parts.some((part) => part.queue))
        this.abort(failure ?? allClosed());
    });
  }
}

function allClosed(): ClosedError {
  return new ClosedError('Every queue of the select is closed');
}

/** Checks every clause before any is tried, and puts them in the order in which to try them. */
function choicesOf(clauses: object, options: SelectOptions | undefined, joint: JointWait): Choice[] {
  checkOptions(options);
  const biased = checkFlag('biased', options?.biased);
  const choices: Choice[] = [];
  const byKey: Record<string | symbol, unknown> = { ...clauses };
  for (const key of Reflect.ownKeys(byKey)) {
    const clause = checkClause(key, byKey[key]);
    // A shuffle, so that the first ready one is a fair pick among the ready.
    const index = biased ? choices.length : Math.floor(Math.random() * (choices.length + 1));
    choices.push(choices[index]!);
    choices[index] = new Choice(key, clause.channel, clause.prepare?.(), joint);
  }
  if (choices.length === 0) throw badArgument('clauses', 'an object with at least one clause', clauses);
  return choices;
}

function commitFirstReady(choices: Choice[]): object | undefined {
  for (const choice of choices) {
    const selected = choice.attempt();
    if (selected) return selected;
  }
  if (choices.every((choice) => choice.isImpossible)) throw allClosed();
  return undefined;
}

/**
 * Waits until one of several takes and puts can go ahead, and commits that one alone. The others have no
 * effect, whereas the losers of a `Promise.race` still take or put their items.
 *
 * A clause that `close()` has made impossible is skipped, and with none left it rejects with
 * `ClosedError`. One ended by `close(error)` counts as ready, and rejects with that error.
 *
 * Cancellation: an abort or timeout commits no clause.
 *
 * @example
 * const { key, value } = await select({ job: jobs.onTake(), sent: out.onPut(result) });
 */
export function select<C extends Clauses<C>>(
  clauses: C,
  options?: WaitOptions & SelectOptions,
): Promise<Selected<C>> {
  try {
    const joint = new JointWait(undefined);
    const choices = choicesOf(clauses, options, joint);
    checkWait(options);
    const selected = commitFirstReady(choices);
    if (selected) return Promise.resolve(selected as Selected<C>);
    const open = choices.filter((choice) => !choice.isImpossible);
    const labels = open.map(({ line }) => line.identity.label);
    const identity = { ...identify('select'), label: labels.sort().join(' or ') };
    // Left to the first queue, this refusal would name that one alone.
    if (options?.timeout !== undefined && options.timeout <= 0) throw waitTimeout(identity, options.timeout);
    const places = open.map((choice) => [choice.line, choice] as const);
    const promise = joint.park<Selected<C>>(identity, places, options);
    // A DelayQueue sets its timer now that it has a consumer.
    for (const { channel } of open) channel.reconsider();
    return promise;
  } catch (error) {
    return Promise.reject(error);
  }
}

/** As `select`, but it never waits: it returns undefined if no clause is ready, and throws its errors. */
export function trySelect<C extends Clauses<C>>(
  clauses: C,
  options?: SelectOptions,
): Selected<C> | undefined {
  return commitFirstReady(choicesOf(clauses, options, new JointWait(undefined))) as Selected<C> | undefined;
}
