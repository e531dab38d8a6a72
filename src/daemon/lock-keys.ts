import { dirname } from 'node:path';
import type { Storage } from '../storage/storage.js';

/** Several disks may have one base, and each has its own share of that lock. No path has a NUL. */
export const baseLockOf = (overlay: string): string => `${overlay}\0base`;

/** The keys of the locks that the supervisor shares for a disk. */
export function locksOf({ path, overlay }: Storage, isAttached: boolean): string[] {
  const lasting = overlay?.isSnapshot ? [dirname(path)] : [];
  return isAttached ? [...lasting, path, ...(overlay ? [baseLockOf(path)] : [])] : lasting;
}
