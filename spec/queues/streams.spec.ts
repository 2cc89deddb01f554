import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { allFive } from './support.js';

const numbers = Array.from({ length: 100 }, (_, index) => index);

/** A destination that takes one item, and then no more until `open` is called. */
function stalledSink() {
  const written: number[] = [];
  let isOpen = false;
  let resume = () => {};
  const sink = new Writable({
    objectMode: true,
    highWaterMark: 1,
    write(item, _encoding, done) {
      written.push(item);
      if (isOpen) done();
      else resume = done;
    },
  });
  return { sink, written, open: () => ((isOpen = true), resume()) };
}

describe.each(allFive)('%s', (_kind, make) => {
  it.each(['Readable.from', 'the queue itself'])(
    'holds its producer back behind %s in a pipeline',
    async (how) => {
      const queue = make({ capacity: 4 });
      const { sink, written, open } = stalledSink();
      let accepted = 0;
      const producing = (async () => {
        for (; accepted < numbers.length; accepted++) await queue.put(accepted);
        queue.close();
      })();
      const piping = pipeline(how === 'Readable.from' ? Readable.from(queue) : queue, sink);
      await nextTurn();
      // One is being written, and a Readable holds one more.
      expect(accepted).toBeLessThanOrEqual(queue.capacity + 2);
      expect([written, queue.waitingProducers]).toEqual([[0], 1]);
      open();
      await Promise.all([producing, piping]);
      expect(written).toEqual(numbers);
    },
  );

  it('holds back a stream that feeds it', async () => {
    const queue = make({ capacity: 4 });
    let read = 0;
    const source = Readable.from(
      (function* () {
        while (read < numbers.length) yield read++;
      })(),
      { highWaterMark: 1 },
    );
    const feeding = pipeline(source, async (items) => {
      for await (const item of items) await queue.put(item);
      queue.close();
    });
    await nextTurn();
    expect(read).toBeLessThanOrEqual(queue.capacity + 3);
    expect(await Readable.from(queue).toArray()).toEqual(numbers);
    await feeding;
  });

  it('fails the pipeline with the error of close', async () => {
    const queue = make();
    const error = new Error('broke');
    const piping = pipeline(Readable.from(queue), stalledSink().sink);
    queue.close(error);
    await expect(piping).rejects.toBe(error);
  });

  it('loses no later item to an idle pipeline that was destroyed', async () => {
    const queue = make();
    const { sink } = stalledSink();
    const piping = pipeline(Readable.from(queue), sink);
    await nextTurn();
    expect(queue.waitingConsumers).toBe(1);
    sink.destroy(new Error('disk full'));
    await expect(piping).rejects.toThrow('disk full');
    void queue.put('kept');
    expect([queue.isClosed, queue.poll()]).toEqual([false, 'kept']);
  });
});
