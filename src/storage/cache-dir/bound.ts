// How much a cache directory may hold.
import { statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { systemFiles } from '../../os/local-files.js';
import { GIB, MIB, PIB } from '../../os/size.js';

export const CACHE_DIR_SIZES = { minBytes: 16 * MIB, maxBytes: PIB };
const DEFAULT_BYTES = 10 * GIB;

/** The size in force. It never rejects. */
export async function boundOf({ path, sizeBytes }: { path: string; sizeBytes?: number }): Promise<number> {
  if (sizeBytes !== undefined) return sizeBytes;
  const freeBytes = await freeBytesAt(path);
  if (freeBytes >= 2 * DEFAULT_BYTES) return DEFAULT_BYTES;
  // What it holds counts as free, or it would shrink with each mount.
  const { survey } = await import('./survey.js');
  const heldBytes = (await survey(systemFiles, path).catch(() => undefined))?.totalBytes ?? 0;
  return Math.max(CACHE_DIR_SIZES.minBytes, Math.min(DEFAULT_BYTES, Math.floor((freeBytes + heldBytes) / 2)));
}

/** The directory need not be there yet. */
async function freeBytesAt(path: string): Promise<number> {
  const space = await statfs(path).catch(() => undefined);
  if (space) return space.bavail * space.bsize;
  return path === dirname(path) ? Infinity : freeBytesAt(dirname(path));
}
