// Whether anything outside a child of a TaskGroup still depends on work that the child has abandoned.
// Such work is spared. ownership.ts explains members and owners.

/** What the search needs of a child. */
export interface SearchedOwner {
  /** Looks again at the work that it has spared. */
  reviewSoon(): void;
  /** This child depends on another child's work, so it must expire `use` when it ends or is given up. */
  noteUseOfOthersWork(use: OutsideUse): void;
}

/** What the search needs of a future that a child has made. */
export interface SearchedMember {
  readonly owner: SearchedOwner;
  readonly isAbandoned: boolean;
  outsideUse: OutsideUse | undefined;
  consumers(): Iterable<SearchedMember | undefined>;
}

/** A dependent outside that some abandoned members lead to. They remember it, so that they need not search again. */
export class OutsideUse {
  isCurrent = true;
  /** The owners that have spared work for it. */
  readonly owners = new Set<SearchedOwner>();

  /** Call it when the dependent may have left, or may have been abandoned itself. */
  expire(): void {
    this.isCurrent = false;
    for (const owner of this.owners) owner.reviewSoon();
    this.owners.clear();
  }
}

/**
 * Searches downstream of `start` for something that is not its owner's and is not abandoned.
 * @param deadEnds Members that lead to no such thing. The search skips them, and adds those that it finds.
 */
export function findOutsideUse(
  start: SearchedMember,
  deadEnds = new Set<SearchedMember>(),
): OutsideUse | undefined {
  const cameFrom = new Map<SearchedMember, SearchedMember | undefined>([[start, undefined]]);
  const rememberOnPathTo = (last: SearchedMember, use: OutsideUse): OutsideUse => {
    for (let step: SearchedMember | undefined = last; step; step = cameFrom.get(step)) step.outsideUse = use;
    return use;
  };
  for (const member of cameFrom.keys()) {
    if (member.outsideUse?.isCurrent) return rememberOnPathTo(member, member.outsideUse);
    if (deadEnds.has(member)) continue;
    for (const consumer of member.consumers()) {
      if (consumer && (consumer.owner === start.owner || consumer.isAbandoned)) {
        if (!cameFrom.has(consumer)) cameFrom.set(consumer, member);
        continue;
      }
      const use = new OutsideUse();
      consumer?.owner.noteUseOfOthersWork(use);
      return rememberOnPathTo(member, use);
    }
  }
  for (const member of cameFrom.keys()) deadEnds.add(member);
  return undefined;
}
