import { readFileSync } from 'node:fs';
import { lazyFunction } from './libc.js';

const sysctlbyname = lazyFunction<[string, Buffer, BigUint64Array, null, number]>(
  'int sysctlbyname(const char *, void *, void *, void *, size_t)',
);

/** Text that is different for each boot of the machine. */
export function bootId(): string {
  if (process.platform !== 'darwin') return readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
  const id = Buffer.alloc(64);
  sysctlbyname('kern.bootsessionuuid', id, BigUint64Array.of(BigInt(id.length)), null, 0);
  return id.toString('latin1').replace(/\0+$/, '');
}
