import { isUtf8 } from 'node:buffer';
import { readFile, stat } from 'node:fs/promises';
import { quote, SdbcError } from '../../os/errors.js';
import { fileError } from '../../os/image-file.js';

const MAX_KEY_BYTES = 65536;

/**
 * What the file may mean, likeliest first. cryptsetup and qemu take a key file's every byte, a typed passphrase has no
 * line ending, and an editor may have changed that ending or added a byte-order mark.
 */
export async function readPassphrases(keyFile: string): Promise<string[]> {
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `key file ${quote(keyFile)} ${why}`);
  const unreadable = (error: unknown): never => {
    throw refusal(`cannot be read (${fileError(error).message}): check its path and permissions`);
  };
  const stats = await stat(keyFile).catch(unreadable);
  if (!stats.isFile()) throw refusal('is not a plain file: give one that can be read again after a restart');
  if (stats.size > MAX_KEY_BYTES) throw refusal('is too large for a passphrase: check the path');
  const bytes = await readFile(keyFile).catch(unreadable);
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)];
  const text = new TextDecoder(encoding).decode(bytes);
  if ((!encoding && !isUtf8(bytes)) || text.includes('\0')) {
    throw refusal('is not UTF-8 text, and qemu takes no other key: add a passphrase with cryptsetup luksAddKey');
  }
  const line = text.replace(/[\r\n]+$/, '');
  if (line === '') throw refusal('is empty: put the passphrase in it');
  return [...new Set([text, line, `${line}\n`, `${line}\r\n`, encoding ? text : bytes.toString()])];
}
