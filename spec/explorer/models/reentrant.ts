import { AsyncLocalStorage } from 'node:async_hooks';
import { MutexModel } from './locks.js';
import type { Options } from './model.js';

interface Section {
  readonly parent: Section | undefined;
  /** The sections nested in this one take turns at a mutex of their own. */
  readonly inner: MutexModel;
  readonly nested: Promise<unknown>[];
  isOpen: boolean;
  /** The hold on the lock itself, which is what a condition gives up at any depth. */
  outermost?: unknown;
}

const current = new AsyncLocalStorage<Section>();

export class ReentrantModel extends MutexModel {
  override withLock(fn: (guard: unknown) => unknown, options?: Options): Promise<unknown> {
    let parent = current.getStore();
    while (parent && !parent.isOpen) parent = parent.parent;
    const section: Section = { parent, inner: new MutexModel(this.world), nested: [], isOpen: true };
    const result = (parent?.inner ?? this).section(
      'write',
      async (guard) => {
        section.outermost = parent?.outermost ?? guard;
        const value = await current.run(section, fn, section.outermost);
        section.isOpen = false;
        await Promise.allSettled(section.nested);
        return value;
      },
      options,
    );
    parent?.nested.push(result);
    return result;
  }
}
