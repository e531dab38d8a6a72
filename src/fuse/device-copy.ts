// The notifier's way to the device. A notification that is blocked keeps its descriptor open whatever we do, so it gets
// an open file of its own. The original then closes with the last supervisor or server: the kernel fails the requests
// that they had taken, and frees a lock on it. From that the helper knows that it must fail the other requests.
import { closeSync, constants, openSync, readFileSync } from 'node:fs';
import { shareDescriptor } from '../os/descriptors.js';
import { lazyFunction } from '../os/libc.js';

const FUSE_DEV_IOC_CLONE = 0x8004e500;
const F_OFD_SETLK = 37;

const ioctl = lazyFunction<[number, number, Uint32Array]>('int ioctl(int, unsigned long, void *)');
const fcntl = lazyFunction<[number, number, BigInt64Array]>('int fcntl(int, int, void *)');

export interface DeviceCopy {
  /** The caller's to close. */
  readonly fd: number;
  /** How the lock's line in /proc/locks ends. */
  readonly keepersLock?: string;
}

/** Where the system allows no such copy, the function gives the original's open file. */
export function deviceCopier(fd: number): () => DeviceCopy {
  let keepersLock: string | undefined;
  return () => {
    try {
      keepersLock ??= lockSomeByte(fd);
      const copy = openSync('/dev/fuse', constants.O_RDWR | constants.O_NONBLOCK);
      if (ioctl(copy, FUSE_DEV_IOC_CLONE, Uint32Array.of(fd)) === 0) return { fd: copy, keepersLock };
      closeSync(copy);
    } catch {
      // Dropping pages matters more than how the mount ends.
    }
    return { fd: shareDescriptor(fd) };
  };
}

/** All mounts lock the same file, so each picks its own byte. Undefined unless the lock can be seen. */
function lockSomeByte(fd: number): string | undefined {
  const offset = Math.floor(Math.random() * 2 ** 48);
  // A `struct flock`: a read lock from the start of the file, the offset, the length, and no pid.
  fcntl(fd, F_OFD_SETLK, BigInt64Array.of(0n, BigInt(offset), 1n, 0n));
  const ending = ` ${offset} ${offset}\n`;
  return readFileSync('/proc/locks', 'latin1').includes(ending) ? ending : undefined;
}
