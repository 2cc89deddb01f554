export { CountDownLatch } from './count-down-latch.js';
export { CyclicBarrier, type CyclicBarrierOptions } from './cyclic-barrier.js';
export { Phaser, type PhaserOptions } from './phaser.js';
