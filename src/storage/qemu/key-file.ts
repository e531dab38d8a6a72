import { isUtf8 } from 'node:buffer';
import { quote, SdbcError } from '../../os/errors.js';
import { readSecretFile } from '../secret-file.js';

/**
 * What the file may mean, likeliest first. cryptsetup and qemu take a key file's every byte, a typed passphrase has no
 * line ending, and an editor may have changed that ending or added a byte-order mark.
 */
export async function readPassphrases(keyFile: string): Promise<string[]> {
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `key file ${quote(keyFile)} ${why}`);
  const { bytes, text, encoding } = await readSecretFile(keyFile, 'a passphrase', refusal);
  if ((!encoding && !isUtf8(bytes)) || text.includes('\0')) {
    throw refusal('is not UTF-8 text, and qemu takes no other key: add a passphrase with cryptsetup luksAddKey');
  }
  const line = text.replace(/[\r\n]+$/, '');
  if (line === '') throw refusal('is empty: put the passphrase in it');
  return [...new Set([text, line, `${line}\n`, `${line}\r\n`, encoding ? text : bytes.toString()])];
}
