import type { World } from '../engine/world.js';
import { GateModel, type Ticket } from './gate.js';
import { failure, Model, type Options, type Wait } from './model.js';

type Callback = (guard: any) => unknown;
export type Mode = 'read' | 'write';

export class ReadWriteModel extends GateModel<Mode> {
  protected fits(mode: Mode): boolean {
    return mode === 'write' ? this.holders.length === 0 : !this.isWriteLocked;
  }

  get isWriteLocked(): boolean {
    return this.holders.some(({ claim }) => claim === 'write');
  }

  get readLockCount(): number {
    return this.isWriteLocked ? 0 : this.holders.length;
  }
}

export class MutexModel extends ReadWriteModel {
  get isLocked(): boolean {
    return this.isWriteLocked;
  }

  lock(options?: Options) {
    return this.take('write', options);
  }

  tryLock() {
    return this.tryTake('write');
  }

  withLock(fn: Callback, options?: Options) {
    return this.section('write', fn, options);
  }

  newCondition(): ConditionModel {
    return new ConditionModel(this);
  }
}

export class ConditionModel extends Model<Ticket<Mode>> {
  constructor(private readonly lock: MutexModel) {
    super(lock.world);
  }

  serve(): void {}

  wait(guard: Ticket<Mode>, options?: Options): Promise<void> {
    const wait = this.enqueue(guard, options);
    if (wait.isPending) guard.release();
    return wait.promise;
  }

  signal(): void {
    this.wake(this.line.slice(0, 1));
  }

  signalAll(): void {
    this.wake(this.line);
  }

  protected override quit(wait: Wait<Ticket<Mode>>, error: unknown): void {
    this.relock(wait).then(() => wait.fail(error));
  }

  private wake(waits: Wait<Ticket<Mode>>[]): void {
    if (!this.lock.isLocked) throw failure('IllegalStateError');
    for (const wait of waits) this.relock(wait).then(() => wait.grant());
  }

  private relock(wait: Wait<Ticket<Mode>>): Promise<unknown> {
    wait.end();
    wait.claim.isReturning = true;
    return this.lock.enqueue(wait.claim).promise;
  }
}

export class SemaphoreModel extends GateModel<number> {
  constructor(
    world: World,
    protected permits: number,
  ) {
    super(world);
  }

  get availablePermits(): number {
    return this.holders.reduce((left, { claim }) => left - claim, this.permits);
  }

  protected fits(weight: number): boolean {
    return weight <= this.availablePermits;
  }

  acquire(options?: Options) {
    return this.take(options?.weight ?? 1, options);
  }

  tryAcquire() {
    return this.tryTake(1);
  }

  withPermit(fn: Callback, options?: Options) {
    return this.section(options?.weight ?? 1, fn, options);
  }

  addPermits(n: number): void {
    this.permits += n;
    this.serve();
  }

  reducePermits(n: number): void {
    this.permits -= n;
  }
}

/** One line for all keys. A call goes when no holder, and no call ahead of it, has any of its keys. */
export class KeyedMutexModel extends GateModel<string[]> {
  private get liveKeys(): string[] {
    const keys: string[] = [];
    for (const { claim } of this.holders) keys.push(...claim);
    for (const { claim } of this.line) keys.push(...claim.claim);
    return keys;
  }

  get size(): number {
    return new Set(this.liveKeys).size;
  }

  isLocked(key: string): boolean {
    return this.liveKeys.includes(key);
  }

  protected fits(keys: string[]): boolean {
    return !this.holders.some(({ claim }) => claim.some((key) => keys.includes(key)));
  }

  override serve(): void {
    const reserved: string[] = [];
    for (const wait of this.line) {
      const keys = wait.claim.claim;
      if (this.fits(keys) && !keys.some((key) => reserved.includes(key))) this.admit(wait);
      else reserved.push(...keys);
    }
  }

  lock(key: string, options?: Options) {
    return this.take([key], options);
  }

  tryLock(key: string) {
    if (this.isLocked(key)) return undefined;
    void this.lock(key);
    return this.holders.at(-1);
  }

  lockAll(keys: string[], options?: Options) {
    return this.take(keys, options);
  }

  withLocks(keys: string[], fn: Callback, options?: Options) {
    return this.section(keys, fn, options);
  }
}

/** A stamp is a ticket, or for an optimistic read the number of writes before it, plus one. */
export class StampedModel extends ReadWriteModel {
  private version = 1;

  protected override admit(wait: Wait<Ticket<Mode>>): void {
    if (wait.claim.claim === 'write') this.version++;
    super.admit(wait);
  }

  readLock(options?: Options) {
    return this.take('read', options);
  }

  writeLock(options?: Options) {
    return this.take('write', options);
  }

  tryOptimisticRead(): number {
    return this.isWriteLocked ? 0 : this.version;
  }

  validate(stamp: number): boolean {
    return stamp === this.version;
  }

  unlock(stamp: any): void {
    if (!this.holders.includes(stamp)) throw failure('IllegalStateError');
    stamp.release();
  }

  tryConvertToReadLock(stamp: any) {
    if (this.holders.includes(stamp)) return stamp.become('read');
    return (this.validate(stamp) && this.tryTake('read')) || 0;
  }

  /** From a read stamp or an optimistic one. As any `try*`, it passes no waiter. */
  tryConvertToWriteLock(stamp: any) {
    if (this.line.length > 0 || this.holders.some((other) => other !== stamp)) return 0;
    if (this.holders.length === 0 && !this.validate(stamp)) return 0;
    this.version++;
    return this.holders[0]?.become('write') ?? this.tryTake('write');
  }
}
