import { readFileSync } from 'node:fs';
import { codeOf } from './errors.js';
import { lastError, lazyFunction } from './libc.js';
import { reserveSync } from './reserve.js';

const MFD_CLOEXEC = 1;

const memfdCreate = lazyFunction<[string, number]>('int memfd_create(const char *, unsigned int)');

/** Unlike `process.exit`, this does not wait for threads that a hung disk holds. */
export const exitAtOnce = lazyFunction<[number], never>('void _exit(int)');

/** False for a process that has ended, also while nobody has collected it. */
export function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
    if (process.platform !== 'linux') return true;
    const status = readFileSync(`/proc/${pid}/status`, 'latin1');
    // The first thread is a zombie while the others, and with them the open files, live on.
    return !(/^State:\s+[ZX]/m.test(status) && /^Threads:\s+[01]$/m.test(status));
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}

/** Linux only: zeroed memory that a child can inherit and map. */
export function createSharedMemory(lengthBytes: number): number {
  const fd = memfdCreate('sdbc', MFD_CLOEXEC);
  if (fd < 0) throw lastError('making shared memory');
  reserveSync(fd, 0, lengthBytes);
  return fd;
}
