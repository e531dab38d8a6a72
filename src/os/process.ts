import { readFileSync } from 'node:fs';
import { codeOf, type ErrnoCode } from './errors.js';
import { lastError, lazyFunction } from './libc.js';
import { reserveSync } from './reserve.js';

const MFD_CLOEXEC = 1;
const PR_SET_IO_FLUSHER = 57;

const memfdCreate = lazyFunction<[string, number]>('int memfd_create(const char *, unsigned int)');
const prctl = lazyFunction<[number, number, number, number, number]>('int prctl(int, long, long, long, long)');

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

/** Linux only. Empty for a process that has ended or is out of sight. */
export function commandLineOf(pid: number): string[] {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0').filter(Boolean);
  } catch {
    return [];
  }
}

/**
 * Tells Linux that others' writeback depends on this thread, which must then never wait for writeback to get memory.
 * The threads and processes that it starts later inherit that. Returns why it was refused, if it was.
 */
export function becomeIoFlusher(): ErrnoCode | undefined {
  if (process.platform !== 'linux') return 'ENOSYS';
  return prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) < 0 ? lastError('prctl').code : undefined;
}

/** Linux only: zeroed memory that a child can inherit and map. */
export function createSharedMemory(lengthBytes: number): number {
  const fd = memfdCreate('sdbc', MFD_CLOEXEC);
  if (fd < 0) throw lastError('making shared memory');
  reserveSync(fd, 0, lengthBytes);
  return fd;
}
