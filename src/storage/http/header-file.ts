// Headers for each request, one `Name: value` to a line. No error repeats what the file says, as that is a secret.
import { quote, SdbcError } from '../../os/errors.js';
import { readSecretFile } from '../secret-file.js';
import type { Headers } from './endpoint.js';

const FIELD = /^([\w!#$%&'*+.^`|~-]+)[ \t]*:[ \t]*([\t -~]*)$/;
/** They would change which bytes come, or belong to the connection. */
const RESERVED =
  /^(?:range|if-.*|accept-encoding|host|connection|keep-alive|content-length|transfer-encoding|te|upgrade|expect|proxy-.*)$/;

export async function readHeaderFile(path: string): Promise<Headers> {
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `header file ${quote(path)} ${why}`);
  const { text } = await readSecretFile(path, 'headers', refusal);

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
