// Double buffering: one task fills a buffer while the other empties the second, and then they swap.
import assert from 'node:assert/strict';
import { Exchanger, sleep } from 'unpark';

const FRAMES = 10;
const exchanger = new Exchanger<Uint8Array>({ name: 'frames' });
const shown: number[] = [];
const buffersSeen = new Set<Uint8Array>();

async function draw(buffer: Uint8Array): Promise<void> {
  for (let frame = 1; frame <= FRAMES; frame++) {
    buffer.fill(frame, 0, 512);
    await sleep(2); // half drawn, but nobody else has this buffer
    buffer.fill(frame, 512);
    buffer = await exchanger.exchange(buffer);
  }
}

async function show(buffer: Uint8Array): Promise<void> {
  while (shown.length < FRAMES) {
    buffer = await exchanger.exchange(buffer);
    await sleep(3);
    assert.equal(new Set(buffer).size, 1, 'no frame is torn');
    shown.push(buffer[0]!);
    buffersSeen.add(buffer);
  }
}

await Promise.all([draw(new Uint8Array(1024)), show(new Uint8Array(1024))]);

console.log(`showed frames ${shown.join(' ')} from ${buffersSeen.size} buffers`);
assert.deepEqual(shown, [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
assert.equal(buffersSeen.size, 2);
