import { readFile, stat } from 'node:fs/promises';
import type { SdbcError } from '../os/errors.js';
import { fileError } from '../os/image-file.js';

const MAX_BYTES = 65536;

/** A small text file of the user's that holds `what`. `encoding` is absent unless a byte-order mark says UTF-16. */
export async function readSecretFile(
  path: string,
  what: string,
  refusal: (why: string) => SdbcError,
): Promise<{ bytes: Buffer; text: string; encoding?: string }> {
  const unreadable = (error: unknown): never => {
    throw refusal(`cannot be read (${fileError(error).message}): check its path and permissions`);
  };
  const stats = await stat(path).catch(unreadable);
  if (!stats.isFile()) throw refusal('is not a plain file: give one that can be read again after a restart');
  if (stats.size > MAX_BYTES) throw refusal(`is too large for ${what}: check the path`);
  const bytes = await readFile(path).catch(unreadable);
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)];
  return { bytes, text: new TextDecoder(encoding).decode(bytes), encoding };
}
