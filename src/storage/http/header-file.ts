// Headers for each request, one `Name: value` to a line. No error repeats what the file says, as that is a secret.
import { readFile, stat } from 'node:fs/promises';
import { quote, SdbcError } from '../../os/errors.js';
import { fileError } from '../../os/image-file.js';
import type { Headers } from './endpoint.js';

const MAX_FILE_BYTES = 65536;
const FIELD = /^([\w!#$%&'*+.^`|~-]+)[ \t]*:[ \t]*([\t -~]*)$/;
/** They would change which bytes come, or belong to the connection. */
const RESERVED =
  /^(?:range|if-.*|accept-encoding|host|connection|keep-alive|content-length|transfer-encoding|te|upgrade|expect|proxy-.*)$/;

export async function readHeaderFile(path: string): Promise<Headers> {
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `header file ${quote(path)} ${why}`);
  const unreadable = (error: unknown): never => {
    throw refusal(`cannot be read (${fileError(error).message}): check its path and permissions`);
  };
  const stats = await stat(path).catch(unreadable);
  if (!stats.isFile()) throw refusal('is not a plain file: give one that can be read again after a restart');
  if (stats.size > MAX_FILE_BYTES) throw refusal('is too large for headers: check the path');
  const bytes = await readFile(path).catch(unreadable);
  const text = new TextDecoder({ fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)]).decode(bytes);

  const headers = new Map<string, string>();
  for (const [at, line] of text.split(/\r\n?|\n/).entries()) {
    if (/^\s*(?:#|$)/.test(line)) continue;
    const [, given, value] = FIELD.exec(line.trim()) ?? [];
    if (!value) throw refusal(`has no header in line ${at + 1}: write it in ASCII, like "Authorization: Bearer TOKEN"`);
    const name = given.toLowerCase();
    if (RESERVED.test(name)) throw refusal(`has a header in line ${at + 1} that only sdbc may set: take it out`);
    if (headers.has(name)) throw refusal(`repeats a header in line ${at + 1}: keep one`);
    headers.set(name, value);
  }
  if (headers.size === 0) throw refusal('is empty: write a line like "Authorization: Bearer TOKEN"');
  return Object.fromEntries(headers);
}
