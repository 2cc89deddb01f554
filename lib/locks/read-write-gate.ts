// What ReadWriteLock and StampedLock share: one FIFO line of readers and writers.
import { IllegalStateError } from '../core/errors.js';
import { Gate } from '../core/gate.js';
import { Hold } from '../core/hold.js';
import { present } from '../core/present.js';
import type { Guard, Lock } from '../core/types.js';

export type Mode = 'read' | 'write';

/** The guard of a write lock. */
export interface WriteGuard extends Guard {
  /**
   * Trades the write lock for a read lock, with no writer in between. This guard is then released. The
   * new one is yours to release, also inside `withLock`.
   */
  downgrade(): Guard;
}

/** One class for both modes, so that the line holds objects of one shape. */
export class ModeHold extends Hold<Mode> implements WriteGuard {
  downgrade(): ModeHold {
    const gate = this.owner as ReadWriteGate | undefined;
    if (!gate || this.payload === 'read') {
      throw new IllegalStateError('Only a write guard that has not been released can downgrade');
    }
    const read = gate.newHold('read');
    // The signal passes to the new guard, so this is no plain `release`, which would detach it.
    read.scope = this.scope;
    this.owner = undefined;
    gate.readers++;
    gate.release(this);
    return read.bind(gate);
  }
}

export class ReadWriteGate extends Gate<Mode> {
  protected override readonly ignoresPriority = true;
  readers = 0;
  writing = false;

  newHold(mode: Mode): ModeHold {
    return new ModeHold(mode);
  }

  /** The `Lock` that takes this gate in one mode. */
  side(mode: Mode): Lock<WriteGuard> {
    const side: Lock<WriteGuard> = {
      lock: (options) => this.acquire(this.newHold(mode), options),
      tryLock: () => this.tryAcquire(this.newHold(mode)),
      withLock: (fn, options) => this.run(this.newHold(mode), fn, options),
    };
    const state = (): object => ({
      name: this.identity.name,
      mode,
      isLocked: mode === 'read' ? this.readers > 0 : this.writing,
    });
    present(side, state, 'Lock');
    return side;
  }

  protected tryTake(mode: Mode): boolean {
    if (this.writing) return false;
    if (mode === 'write') {
      this.writing = this.readers === 0;
      return this.writing;
    }
    this.readers++;
    return true;
  }

  protected giveBack(mode: Mode): void {
    if (mode === 'write') this.writing = false;
    else this.readers--;
  }
}
