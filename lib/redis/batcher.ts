// Every call to Redis goes through here. Most of what a call costs is the command around it, in the client, the
// socket and the server. So while the connection is busy, the calls of one turn of the event loop share a script.
// While it is not, a call is sent at once. Either way, the calls on one key are sent in the order they were made.
// Only a call that has to be sent again can be overtaken.
import type { Delivery, Driver, SendOptions, Tracked } from './driver.js';
import { messageOf } from './errors.js';
import { hashTagOf } from './layout.js';
import { addsData, type Operation } from './operations.js';
import * as scripts from './scripts.js';

/** The most tickets in one script, counting a ticket once for each of its keys. A larger call is sent alone. */
export const BATCH_SIZE = 500;

/** The most calls in one script. Only renewals of holders may pass this, because each takes Redis far less time. */
const MOST_CALLS = 150;

/** With this many scripts unanswered, the connection counts as busy. */
const BUSY_AT = 2;

/**
 * With fewer scripts unanswered than this, a batch is sent when it has `SMALL_BATCH_SIZE` tickets. Then Redis runs
 * it while this process makes the next, where one large batch would have each of them wait for the other.
 */
const BACKLOG_AT = 4;
const SMALL_BATCH_SIZE = 24;

/**
 * A node that lacks a script refuses a whole burst of calls. This many send it the script, which is long, and the
 * rest try its digest again behind them.
 */
const MOST_WHOLE_SCRIPTS = 32;

/** An error reply from Redis, or the error of an ioredis cluster that has stopped retrying. */
const REFUSED = /^([A-Z]+ |Too many Cluster redirections)/;
const MIXED_SLOTS = /CROSSSLOT|same slot/;

export interface Call {
  readonly operation: Operation;
  readonly keys: string[];
  readonly args: string[];
  /** How many tickets it works on. Default 1. */
  readonly tickets?: number;
  /** Whether `onReply` needs to know how the call was delivered. Finding that out takes time. */
  readonly tracksDelivery?: boolean;
  // Callbacks, because each promise on the way of a lock shows in the benchmark.
  onReply(reply: unknown, delivery: Delivery): void;
  onFailure(error: unknown): void;
}

interface Batch {
  readonly calls: Call[];
  size: number;
}

export class Batcher {
  /** Whether a script may have keys of one hash slot only. A proxy in front of a cluster may demand that too. */
  private separatesSlots: boolean;
  /** The calls that have not been sent yet: one batch for each hash tag, or else just one. */
  private batches = new Map<string, Batch>();
  private unanswered = 0;
  /** How many of the unanswered scripts were sent whole. */
  private wholeScripts = 0;
  /** The digests of the scripts that have been sent whole at least once. */
  private readonly digests = new Map<string, string>();

  constructor(private readonly driver: Driver) {
    this.separatesSlots = driver.isCluster;
  }

  submit(call: Call): void {
    if (this.unanswered < BUSY_AT && this.batches.size === 0) return this.sendAlone(call);
    const tag = this.separatesSlots ? hashTagOf(call.keys[0]!) : '';
    const size = call.keys.length * (call.tickets ?? 1);
    const batch = this.batches.get(tag);
    if (batch && this.hasRoom(batch, call, size)) {
      batch.calls.push(call);
      batch.size += size;
      return;
    }
    if (batch) this.sendBatch(batch.calls);
    if (this.batches.size === 0) setImmediate(() => this.flush());
    this.batches.set(tag, { calls: [call], size });
  }

  /** Sends the calls that have been gathered, without waiting for the end of this turn. */
  flush(): void {
    if (this.batches.size === 0) return;
    for (const { calls } of this.batches.values()) this.sendBatch(calls);
    // A new Map, because after `clear` the old entries outlive the next garbage collection, which takes longer.
    this.batches = new Map();
  }

  private hasRoom(batch: Batch, call: Call, size: number): boolean {
    if (batch.calls.length >= MOST_CALLS && call.operation !== 'KEEP') return false;
    return batch.size + size <= (this.unanswered < BACKLOG_AT ? SMALL_BATCH_SIZE : BATCH_SIZE);
  }

  private sendBatch(calls: Call[]): void {
    if (calls.length === 1) return this.sendAlone(calls[0]!);
    const keys: string[] = [];
    const list: (string | number)[] = [];
    for (const call of calls) {
      keys.push(...call.keys);
      list.push(call.operation, call.keys.length, call.args.length, ...call.args);
    }
    const args = [JSON.stringify(list), calls.some((call) => addsData(call.operation)) ? '1' : '0'];
    const tracked = calls.some((call) => call.tracksDelivery) ? newTracking() : undefined;
    this.run(
      scripts.BATCH,
      keys,
      args,
      { tracked, isBatch: true },
      (replies) => this.batchAnswered(calls, replies as unknown[], deliveryOf(tracked)),
      (error) => this.batchFailed(calls, error, deliveryOf(tracked)),
    );
  }

  private batchAnswered(calls: Call[], replies: unknown[], delivery: Delivery): void {
    calls.forEach((call, index) => {
      const reply = replies[index];
      // A call that failed is run again alone, so that its caller gets the client's own error. A part may have run.
      if (reply === null) this.sendAlone(call, 'repeated');
      else call.onReply(reply, delivery);
    });
  }

  /**
   * Redis may refuse a batch because of one call in it: for a key that the ACL forbids, a key of another slot or
   * of a migrating one, or a new hold on a full server. So each call then gets its own answer.
   */
  private batchFailed(calls: Call[], error: unknown, delivery: Delivery): void {
    const message = messageOf(error);
    if (MIXED_SLOTS.test(message)) this.separatesSlots = true;
    const isRefused = REFUSED.test(message);
    for (const call of calls) {
      if (isRefused) this.sendAlone(call, delivery);
      else call.onFailure(error);
    }
  }

  /** @param earlier How the call was delivered before, in a batch. If that is `repeated`, it may have run. */
  private sendAlone(call: Call, earlier?: Delivery): void {
    const tracked = call.tracksDelivery ? newTracking() : undefined;
    const answered = (reply: unknown): void => {
      const delivery = deliveryOf(tracked);
      call.onReply(reply, delivery === 'once' && earlier === 'repeated' ? earlier : delivery);
    };
    const failed = (error: unknown): void => call.onFailure(error);
    this.run(scripts[call.operation], call.keys, call.args, { tracked, isBatch: false }, answered, failed);
  }

  /** Sends a script by its digest, or whole if the server may not have it. */
  private run(
    script: string,
    keys: string[],
    args: string[],
    options: SendOptions,
    onReply: (reply: unknown) => void,
    onFailure: (error: unknown) => void,
  ): void {
    const answered = (reply: unknown): void => {
      onReply(reply);
      this.countAnswer();
    };
    const failed = (error: unknown): void => {
      onFailure(error);
      this.countAnswer();
    };
    const sendWhole = (): void => {
      this.wholeScripts++;
      const sent = this.send('eval', script, keys, args, options);
      const uncount = (): number => this.wholeScripts--;
      // Not `finally`, which would let the replies to later calls be handled first.
      sent.then(uncount, uncount);
      sent.then(answered, failed);
    };
    const sendDigest = (digest: string): void => {
      this.send('evalsha', digest, keys, args, options).then(answered, (error) => {
        if (!messageOf(error).startsWith('NOSCRIPT')) failed(error);
        else if (this.wholeScripts < MOST_WHOLE_SCRIPTS) sendWhole();
        else sendDigest(digest);
      });
    };
    this.unanswered++;
    const digest = this.digests.get(script);
    if (digest !== undefined) return sendDigest(digest);
    this.digests.set(script, sha1(script));
    sendWhole();
  }

  /** A client that throws must fail these calls only. At the end of a turn, nothing else would catch it. */
  private send(...command: Parameters<Driver['send']>): Promise<unknown> {
    try {
      return this.driver.send(...command);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Calls need not wait on an idle connection. Under fake timers, the end of the turn may never come. */
  private countAnswer(): void {
    this.unanswered--;
    if (this.unanswered === 0) this.flush();
  }
}

function newTracking(): Tracked {
  return { delivery: undefined };
}

function deliveryOf(tracked: Tracked | undefined): Delivery {
  return tracked?.delivery?.() ?? 'once';
}

function sha1(text: string): string {
  return process.getBuiltinModule('node:crypto').createHash('sha1').update(text).digest('hex');
}
