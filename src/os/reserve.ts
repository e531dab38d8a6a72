// Reserving a file's space, so that a store through a mapping of it can never raise SIGBUS.
import { writeSync } from 'node:fs';
import { errnoCode, errnoNumber, SdbcError } from './errors.js';
import { libc } from './libc.js';
import { pooledFunction } from './pooled-call.js';

const MADV_POPULATE_READ = 22;
const FAULT_STEP_BYTES = 4 << 20;
const madvise = pooledFunction<[number, number, number]>('madvise', 'int', ['uintptr_t', 'size_t', 'int']);

const IS_LINUX = process.platform !== 'darwin';
const posixFallocate = IS_LINUX ? libc.func('int posix_fallocate(int, int64_t, int64_t)') : undefined;

/** The range must not be in use: macOS reserves it by writing zeros. */
export function reserveSync(fd: number, offset: number, lengthBytes: number): void {
  if (posixFallocate) {
    let errno: number;
    // A completion on the ring interrupts this thread as a signal does.
    do errno = posixFallocate(fd, offset, lengthBytes) as number;
    while (errno === errnoNumber('EINTR'));
    return check(errno);
  }
  const zeros = Buffer.alloc(Math.min(lengthBytes, 1 << 20));
  for (let done = 0; done < lengthBytes;) {
    done += writeSync(fd, zeros, 0, Math.min(zeros.length, lengthBytes - done), offset + done);
  }
}

export async function reserve(fd: number, offset: number, lengthBytes: number): Promise<void> {
  if (!posixFallocate) return reserveSync(fd, offset, lengthBytes);
  const errno = await new Promise<number>((resolve, reject) => {
    posixFallocate.async(fd, offset, lengthBytes, (error: Error | null, result: number) =>
      error ? reject(error) : resolve(result),
    );
  });
  check(errno);
}

/** Makes mapped pages present, step by step in the background, where Linux can. */
export async function faultIn(address: number, lengthBytes: number): Promise<void> {
  try {
    for (let done = 0; done < lengthBytes && IS_LINUX; done += FAULT_STEP_BYTES) {
      await madvise(address + done, Math.min(FAULT_STEP_BYTES, lengthBytes - done), MADV_POPULATE_READ);
    }
  } catch {
    // They are faulted in at their first use.
  }
}

function check(errno: number): void {
  if (errno !== 0) throw new SdbcError(errnoCode(errno), `reserving space failed with ${errnoCode(errno)}`);
}
