import type { CompletableFuture } from '../../../lib/index.js';
import { aborting, casts, plain, step, subject, timed } from '../engine/scenario.js';
import { FutureModel } from '../models/future.js';
import { failure } from '../models/model.js';

type S = CompletableFuture<number> | FutureModel;

const getter = plain(step<S>('get', (it, task) => it.get(task.options)));
const complete = step<S>('complete(1)', (it) => it.complete(1));
const cancel = step<S>('cancel', (it) => it.cancel());
const fail = step<S>('completeExceptionally', (it) => {
  const settled = it.completeExceptionally(failure('SourceError'));
  // A failure that nobody observes would be an unhandled rejection.
  it.get().catch(() => {});
  return settled;
});

export const future = subject(
  'CompletableFuture.get',
  casts<S>(
    {
      real: ({ CompletableFuture }) => new CompletableFuture<number>(),
      model: (world) => new FutureModel(world),
      state: ({ state, numberOfDependents }) => ({ state, numberOfDependents }),
      rescue: complete,
    },
    {
      'abort, timeout and cancel': [aborting('x', getter), timed(7, getter), plain(complete), plain(cancel)],
      'one signal for two, and a failure': [
        aborting('x', getter),
        aborting('x', timed(7, getter)),
        getter,
        plain(fail, complete),
      ],
      'now or never': [timed(0, getter), aborting('x', getter), getter, plain(complete)],
    },
  ),
);
