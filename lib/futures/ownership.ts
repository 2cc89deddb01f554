// Which work belongs to which child of a TaskGroup. docs/futures.md has the rule.
//
// A future learns its owner when it is made. While a child's function runs, `runAs` makes that child current, and
// each new future becomes a `Member` of it. While a member's own function runs, that member is current, however
// late that is. Only synchronous calls pass ownership on, so this needs no async context.
//
// A member tells its `Owner` whenever it gains or loses work, so nothing has to search for work. A member also knows
// whether it leads to the returned future, or has only lost a race. Before abandoned work is stopped,
// outside-use.ts finds out whether anything outside the child still depends on it.
import type { AbortSubscriber } from '../core/abort.js';
import { isThenable } from '../core/check.js';
import { KIND } from './getter.js';
import {
  type Cell,
  type Dependent,
  dependentsOf,
  drain,
  extrasOf,
  type Membership,
  observe,
  onSettled,
  removeHook,
  runAs,
  settle,
  sourcesOf,
} from './graph.js';
import { afterInterrupts, cancellation, interrupt } from './interrupt.js';
import { findOutsideUse, type OutsideUse, type SearchedMember } from './outside-use.js';
import { isForeign, stageOf } from './stage.js';
import { isDecided, isSettled, REJECTED } from './state.js';

/**
 * A plain stage may answer a cancellation by trying again, and each new try is cancelled at once. That loop would
 * starve the event loop. So after this many rounds, the plain stages are cancelled too.
 */
const MOST_ROUNDS_AFTER_ABANDONMENT = 5;

/** A future that a child has made, with the work that it stands for. A task is its supplier or async function. */
class Member implements Membership, SearchedMember {
  /** Undefined once the future has settled. Its work may go on after that. */
  cell: Cell | undefined;
  /** The member whose function made this one, and those that this one's function made. */
  #creator: Member | undefined;
  #created: Member[] = [];
  /** How many of its creators, one above the other, were abandoned already when they made the next. */
  readonly #round: number;

  /** Tasks that have not begun. Those that have their input, and wait only for their executor, are ready. */
  #unstartedTasks = 0;
  #readyTasks = 0;
  /** Promises that its functions returned, and that have not settled. */
  #promises = 0;
  /** The signals of its suppliers. */
  readonly #scopes: AbortSubscriber[] = [];
  #isComposing = false;

  /** How many of its dependents lead to the returned future. One that times out still counts; a lost race does not. */
  #neededBy = 0;
  #hasLostRace: boolean;
  /** Whether it goes on for the sake of a future outside, after the group has aborted. */
  #isHandedOver = false;
  /** What the last search found downstream of it, and where in its dependents that search stopped. */
  outsideUse: OutsideUse | undefined;
  #unsearched: Iterable<Dependent> = [];

  constructor(
    readonly owner: Owner,
    cell?: Cell,
    creator?: Member,
  ) {
    this.cell = cell;
    this.#creator = creator;
    this.#round = creator?.isAbandoned ? creator.#round + 1 : 0;
    this.#hasLostRace = creator !== undefined && creator.#hasLostRace;
  }

  /** The member that stands for the child itself. It makes the first futures, and follows the returned one. */
  static root(owner: Owner): Member {
    const root = new Member(owner);
    root.#neededBy = 1;
    return root;
  }

  /** Whether its owner has no more use for it: the child was given up, or ended without this member's result. */
  get isAbandoned(): boolean {
    const { owner } = this;
    return owner.isGivenUp || (owner.hasEnded && this.#neededBy > 0);
  }

  /** What waits for it, with `undefined` for anything that belongs to no child. */
  *consumers(): Generator<Member | undefined> {
    if (!this.cell) return;
    // Go on where the last search stopped, because the dependents before that point were abandoned then.
    for (const dependent of this.#unsearched) yield dependent.member as Member | undefined;
    this.#unsearched = dependentsOf(this.cell);
    for (const dependent of this.#unsearched) yield dependent.member as Member | undefined;
    // Its creator may be waiting for it through a promise.
    if (this.#creator) yield this.#creator;
  }

  adopt(cell: Cell): void {
    if (this.owner.ownsNothing) return;
    const member = new Member(this.owner, cell, this);
    this.#created.push(member);
    extrasOf(cell).member = member;
  }

  sharesOwnerWith(other: Membership | undefined): boolean {
    return (other as Member | undefined)?.owner === this.owner;
  }

  addTask(scope?: AbortSubscriber): void {
    this.#unstartedTasks++;
    if (scope) this.#scopes.push(scope);
    this.#report();
  }

  taskIsReady(): void {
    this.#readyTasks++;
    this.#report();
  }

  taskBegins(): void {
    this.#unstartedTasks--;
    this.#readyTasks--;
    this.#report();
  }

  markComposing(): void {
    this.#isComposing = true;
  }

  stopIfAbandoned(): void {
    if (this.isAbandoned) stopUnlessSpared([this]);
  }

  stopIfTooLate(): void {
    const wouldOutliveOwner = this.#isComposing && this.owner.hasEnded;
    const isTooLate = wouldOutliveOwner || this.#round > MOST_ROUNDS_AFTER_ABANDONMENT;
    if (isTooLate && this.isAbandoned && !findOutsideUse(this)) this.#cancel();
  }

  functionReturned(inner: Cell): void {
    if (!isForeign(inner)) return this.follow(inner);
    this.#promises++;
    this.#report();
    onSettled(inner, () => {
      this.#promises--;
      this.#report();
    });
  }

  follow(inner: Cell): void {
    const inputs = this.#ownMembers([inner]);
    if (this.#neededBy > 0) Member.#addNeed(inputs);
    this.#report();
  }

  raceEnded(inputs: Cell[]): void {
    // The winner has settled, so it is no longer a member.
    const losers = this.#ownMembers(inputs);
    if (this.#neededBy > 0) Member.#removeNeed(losers);
    Member.#markLost(losers);
  }

  dependentLeft(): void {
    this.outsideUse?.expire();
  }

  settled(): void {
    // Aborted work fails, and the group has reported the cause already.
    if (this.cell && this.owner.isGivenUp) observe(this.cell);
    // What it made may have been spared only for its sake.
    if (this.outsideUse && this.#created.some(({ cell }) => cell)) this.outsideUse.expire();
    this.cell = undefined;
    this.#creator = undefined;
    this.#created = [];
    this.#report();
  }

  abortSignals(): void {
    for (const scope of this.#scopes) scope.abort(this.owner.reason);
  }

  cancelIfUnstarted(): void {
    if (this.#unstartedTasks > 0) this.#cancel();
  }

  spareFor(use: OutsideUse): void {
    if (this.owner.hasEnded) return;
    use.owners.add(this.owner);
    // Spared work gets no abort, so an aborted group that waited for it might never end.
    this.#isHandedOver = this.owner.group.aborted !== undefined;
    this.#report();
  }

  #cancel(): void {
    if (this.cell && !isDecided(this.cell)) interrupt(this.cell, this.owner.cancellation);
  }

  /** Tells the owner whether there is anything here to stop, and anything to wait for. */
  #report(): void {
    const { cell } = this;
    const mayStart = cell !== undefined && !isDecided(cell);
    const isBusy = this.#promises > 0 || (mayStart && this.#readyTasks > 0);
    const hasTask = this.#unstartedTasks > 0 || this.#scopes.length > 0;
    const isStoppable = isBusy || (cell !== undefined && hasTask);
    this.owner.track(this, isStoppable, isBusy && !this.#hasLostRace && !this.#isHandedOver);
  }

  #ownMembers(cells: Cell[]): Member[] {
    return cells.map(({ member }) => member).filter((member) => this.sharesOwnerWith(member)) as Member[];
  }

  #inputs(): Member[] {
    return this.cell ? this.#ownMembers(sourcesOf(this.cell)) : [];
  }

  // These three walk upstream in a loop, because a chain may be of any length.

  static #addNeed(members: Member[]): void {
    const reached = [...members];
    for (const member of reached) {
      member.#neededBy++;
      if (member.#neededBy > 1) continue;
      member.#hasLostRace = false;
      member.#report();
      for (const input of member.#inputs()) reached.push(input);
    }
  }

  static #removeNeed(members: Member[]): void {
    const reached = [...members];
    for (const member of reached) {
      member.#neededBy--;
      if (member.#neededBy > 0) continue;
      for (const input of member.#inputs()) reached.push(input);
    }
  }

  static #markLost(members: Member[]): void {
    const reached = [...members];
    for (const member of reached) {
      if (member.#neededBy > 0 || member.#hasLostRace || !member.cell) continue;
      member.#hasLostRace = true;
      member.#report();
      for (const next of [...member.#inputs(), ...member.#created]) reached.push(next);
    }
  }
}

/**
 * A child or the body of a group, as the owner of futures.
 *
 *   From      When                                                                      To
 *   calling   its function returns anything but a future, or throws                     released
 *   calling   its function returns a future                                             waiting
 *   waiting   no work is left, and that future has settled or the child was given up    ended
 */
export class Owner implements AbortSubscriber {
  /** Set if its function returned a future. Resolves when the owner has ended. */
  ended: Promise<void> | undefined;
  #state: 'calling' | 'released' | 'waiting' | 'ended' = 'calling';
  #givenUp: { reason: unknown } | undefined;
  #cancellation: Error | undefined;
  readonly #root = Member.root(this);
  /** The members with work to stop if the child is given up. */
  readonly stoppable = new Set<Member>();
  /** The members with work that the group waits for. */
  readonly #busy = new Set<Member>();
  /** Where other children have spared work because this one depends on it. */
  readonly #usesOfOthersWork: OutsideUse[] = [];
  /** While it is waiting: ends it, if it is ready to end. */
  #tryToEnd: (() => void) | undefined;

  /** @param result The future that the child's outcome goes to. Timing it out or cancelling it gives the child up. */
  constructor(
    readonly group: OwnerGroup,
    private readonly result: Cell,
  ) {
    const extras = extrasOf(result);
    extras.member = this.#root;
    extras.scopes.push(this);
  }

  get ownsNothing(): boolean {
    return this.#state === 'released';
  }

  get hasEnded(): boolean {
    return this.#state === 'ended';
  }

  get isGivenUp(): boolean {
    return this.#givenUp !== undefined && !this.ownsNothing;
  }

  /** What the signals of its work abort with. */
  get reason(): unknown {
    return this.#givenUp ? this.#givenUp.reason : this.cancellation;
  }

  /** What its work fails with, if that has not begun. */
  get cancellation(): Error {
    this.#cancellation ??= cancellation(KIND, this.#givenUp && { cause: this.#givenUp.reason });
    return this.#cancellation;
  }

  /** Calls the function of the child. */
  call<R>(fn: () => R): R {
    let returned: Cell | undefined;
    try {
      const value = runAs(this.#root, fn);
      if (isThenable(value)) returned = stageOf(value);
      return value;
    } finally {
      if (returned) this.#waitFor(returned);
      else this.#state = 'released';
    }
  }

  /** Gives the child up. */
  abort(reason: unknown): void {
    if (this.markGivenUp(reason) && this.#state === 'waiting') stopWorkOf([this]);
  }

  /** Gives the child up, and leaves its work for the caller to stop. Returns false if it comes too late. */
  markGivenUp(reason: unknown): boolean {
    if (this.#givenUp || this.hasEnded) return false;
    this.#givenUp = { reason };
    this.#expireUses();
    this.#checkSoon();
    return true;
  }

  /** Looks at its spared work again. It waits a microtask, so that one look covers many changes. */
  reviewSoon(): void {
    void Promise.resolve().then(() => {
      if (this.#state === 'waiting') stopWorkOf([this]);
    });
  }

  noteUseOfOthersWork(use: OutsideUse): void {
    if (!this.ownsNothing && !this.hasEnded) this.#usesOfOthersWork.push(use);
  }

  /** Takes a member's report. */
  track(member: Member, isStoppable: boolean, isBusy: boolean): void {
    if (isStoppable) this.stoppable.add(member);
    else this.stoppable.delete(member);
    if (isBusy) this.#busy.add(member);
    else if (this.#busy.delete(member)) this.#checkSoon();
  }

  #waitFor(returned: Cell): void {
    const onReturnedSettled = (): void => {
      // The child fails with the reason for which it was given up, not with the cancellation that this caused.
      if (this.#cancellation && returned.outcome === this.#cancellation) {
        settle(this.result, REJECTED, this.reason);
      }
      this.#checkSoon();
    };
    this.#state = 'waiting';
    this.ended = new Promise((resolve) => {
      this.#tryToEnd = () => {
        if (this.#busy.size > 0 || !(isSettled(returned) || this.#givenUp)) return;
        removeHook(returned, onReturnedSettled);
        this.#end();
        resolve();
      };
    });
    onSettled(returned, onReturnedSettled);
    this.group.waiting.add(this);
    // The group may have aborted, or the child been cancelled, during the child's own function.
    if (this.group.aborted) this.markGivenUp(this.group.aborted.reason);
    if (this.#givenUp) stopWorkOf([this]);
  }

  /** The check waits for a microtask, because the end of one piece of work may be about to start the next. */
  #checkSoon(): void {
    if (this.#tryToEnd && this.#busy.size === 0) void Promise.resolve().then(() => this.#tryToEnd?.());
  }

  #expireUses(): void {
    for (const use of this.#usesOfOthersWork.splice(0)) use.expire();
  }

  #end(): void {
    this.#state = 'ended';
    this.#tryToEnd = undefined;
    this.group.waiting.delete(this);
    this.#expireUses();
    // The returned future may never settle, and somebody may be awaiting the child.
    if (this.#givenUp) settle(this.result, REJECTED, this.reason);
    drain();
  }
}

/** The owners in one TaskGroup that are in the state `waiting`. */
export class OwnerGroup {
  aborted: { reason: unknown } | undefined;
  readonly waiting = new Set<Owner>();

  /** Gives up every owner. All are marked first, so that no work is spared for the sake of a sibling. */
  abort(reason: unknown): void {
    this.aborted = { reason };
    const owners = [...this.waiting];
    for (const owner of owners) owner.markGivenUp(reason);
    stopWorkOf(owners);
  }
}

function stopWorkOf(owners: Owner[]): void {
  // An upstream cancellation goes first. Cancelling a stage here would cut its way to the sources.
  afterInterrupts(() => stopUnlessSpared(owners.flatMap((owner) => [...owner.stoppable])));
}

/** Stops the work of each of these abandoned members, unless something outside depends on it. */
function stopUnlessSpared(members: Member[]): void {
  const deadEnds = new Set<SearchedMember>();
  const toStop: Member[] = [];
  for (const member of members) {
    const outsideUse = findOutsideUse(member, deadEnds);
    if (outsideUse) member.spareFor(outsideUse);
    else toStop.push(member);
  }
  runAs(undefined, () => {
    for (const member of toStop) member.abortSignals();
    for (const member of toStop) member.cancelIfUnstarted();
  });
}
