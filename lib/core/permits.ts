import { Gate } from './gate.js';
import type { Identity } from './identity.js';

/** A gate over a count. A waiter asks for a weight; a mutex is the case of one permit. */
export class Permits extends Gate<number> {
  constructor(
    identity: Identity,
    public available: number,
  ) {
    super(identity);
  }

  protected tryTake(weight: number): boolean {
    if (this.available < weight) return false;
    this.available -= weight;
    return true;
  }

  protected giveBack(weight: number): void {
    this.available += weight;
  }
}
