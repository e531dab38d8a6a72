import { addressOf } from './memory.js';
import { pooledFunction } from './pooled-call.js';

const AT_FDCWD = -100;
const AT_STATX_FORCE_SYNC = 0x2000;
const STATX_BASIC_STATS = 0x7ff;
const STRUCT_BYTES = 256;

const statx = pooledFunction<[number, number, number, number, number]>('statx', 'int', [
  'int',
  'uintptr_t',
  'int',
  'uint',
  'uintptr_t',
]);
/** Keeps the memory that a thread is using from the collector. */
const lent = new Set<Buffer>();

/** Makes a network filesystem ask its server about a file, so that the next stat is current. Linux only. */
export async function refreshAttributes(path: string): Promise<void> {
  if (process.platform !== 'linux') return;
  const memory = Buffer.alloc(STRUCT_BYTES + Buffer.byteLength(path) + 1);
  memory.write(path, STRUCT_BYTES);
  const base = addressOf(memory);
  lent.add(memory);
  // That stat reports what is wrong with the file.
  await statx(AT_FDCWD, base + STRUCT_BYTES, AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, base).catch(() => {});
  lent.delete(memory);
}
