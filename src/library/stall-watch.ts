// A program that waits for its own mount can say nothing, so another thread does.
import { Worker } from 'node:worker_threads';
import { quote } from '../os/errors.js';

const STALL_MS = 5000;
const LOOK_EVERY_MS = 250;

/** As text, so that it needs no file. It counts its looks, since a clock would also count a time of being suspended. */
const WATCHER = `
Promise.all([import('node:fs'), import('node:worker_threads')]).then(([{ writeSync }, { workerData }]) => {
  const { missed, line } = workerData;
  setInterval(() => Atomics.add(missed, 0, 1) === ${STALL_MS / LOOK_EVERY_MS} && writeSync(2, line), ${LOOK_EVERY_MS});
});`;

/** Writes a line to stderr whenever `beat` has not been called for a while. */
export function watchForStalls(mountpoint: string): { beat(): void; stop(): void } {
  const missed = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
  const cause = `this program has blocked its event loop for ${STALL_MS / 1000} s, so ${quote(mountpoint)} does not answer`;
  const line = `sdbc: ${cause}; if it waits for that mount itself, only kill -9 ends it: leave the mount to other processes, and await them\n`;
  const worker = new Worker(WATCHER, { eval: true, execArgv: [], env: {}, workerData: { missed, line } });
  worker.on('error', () => {}).unref();
  return { beat: () => void Atomics.store(missed, 0, 0), stop: () => void worker.terminate() };
}
