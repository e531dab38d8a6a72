// Users and groups by name, from wherever the system keeps them.
import koffi from 'koffi';
import { lazyFunction } from './libc.js';

const LOOK_UPS = {
  user: lazyFunction<[string], unknown>('void *getpwnam(const char *)'),
  group: lazyFunction<[string], unknown>('void *getgrnam(const char *)'),
};

export function idOf(kind: 'user' | 'group', name: string): number | undefined {
  const entry = LOOK_UPS[kind](name);
  // Both structures begin with a name, a password and the id.
  return entry ? (koffi.decode(entry, 2 * koffi.sizeof('void *'), 'uint32_t') as number) : undefined;
}
