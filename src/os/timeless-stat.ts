// fstat without the times. Since Linux 6.13, asking for them makes the file's next write update its inode.
import { lazyFunction } from './libc.js';
import { addressOf } from './memory.js';

const AT_EMPTY_PATH = 0x1000;
const NLINK_SIZE_BLOCKS = 0x604;
const STRUCT_BYTES = 256;

const statx = lazyFunction<number[]>('int statx(int, uintptr_t, int, uint, uintptr_t)');
/** A `struct statx`, and then an empty path. */
const words = new Uint32Array(new ArrayBuffer(STRUCT_BYTES + 4));
const address = addressOf(new Uint8Array(words.buffer));
let isAvailable = process.platform === 'linux';

export interface TimelessStats {
  readonly nlink: number;
  readonly size: number;
  readonly blocks: number;
}

/** Undefined where the system cannot. */
export function timelessStat(fd: number): TimelessStats | undefined {
  try {
    isAvailable &&= statx(fd, address + STRUCT_BYTES, AT_EMPTY_PATH, NLINK_SIZE_BLOCKS, address) === 0;
  } catch {
    isAvailable = false; // An older libc lacks the function.
  }
  if (!isAvailable) return undefined;
  return { nlink: words[4], size: words[10] + words[11] * 2 ** 32, blocks: words[12] + words[13] * 2 ** 32 };
}
