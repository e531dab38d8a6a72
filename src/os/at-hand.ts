// A call on a path may wait for storage, and so goes to the thread pool, which costs ten times what the call does.
// For a path that is at hand it need not.
import { closeSync } from 'node:fs';
import { normalize } from 'node:path';
import { isAllLocal } from './filesystem-traits.js';
import { lazyFunction } from './libc.js';

const SYS_OPENAT2 = 437;
const AT_FDCWD = -100;
const O_PATH_CLOEXEC = 0o12000000n;
const RESOLVE_CACHED_NO_SYMLINKS = 0x24n;
/** A `struct open_how`. */
const HOW = new BigUint64Array([O_PATH_CLOEXEC, 0n, RESOLVE_CACHED_NO_SYMLINKS]);

const syscall = lazyFunction<[number, number, string, BigUint64Array, number]>(
  'long syscall(long, long, const char *, const void *, size_t)',
);

/**
 * Whether this is the real path of something that exists, lies on local filesystems all the way, and can be found from
 * the kernel's memory alone. Never before Linux 5.12, or where a sandbox forbids the question.
 */
export function isAtHand(path: string): boolean {
  const isPlain = /^\/[^\0]*[^\0/]$/.test(path) && normalize(path) === path;
  if (process.platform !== 'linux' || !isPlain || !isAllLocal(path)) return false;
  const fd = syscall(SYS_OPENAT2, AT_FDCWD, path, HOW, HOW.byteLength);
  if (fd >= 0) closeSync(fd);
  return fd >= 0;
}
