// What a pair's key means. Copying or saving a text changes its line ends, its byte-order mark and its encoding.
import { isUtf8 } from 'node:buffer';

export const MIN_KEY_BYTES = 16;

/** Any character that no editor writes, so that a key which has it is binary. */
const BINARY = /[^\P{Cc}\t\r\n]|\p{Cs}/u;

/** Text as UTF-8, without line ends and the blanks around it. Other bytes as they are. */
export function canonicalKey(key: Uint8Array): Buffer {
  const bytes = Buffer.from(key);
  const text = decode(bytes);
  return text === undefined || BINARY.test(text) ? bytes : Buffer.from(text.trim().replace(/[\r\n]/g, ''));
}

function decode(bytes: Buffer): string | undefined {
  const mark = bytes.length % 2 === 0 ? bytes.toString('hex', 0, 2) : '';
  if (mark === 'fffe') return bytes.toString('utf16le');
  if (mark === 'feff') return Buffer.from(bytes).swap16().toString('utf16le');
  return isUtf8(bytes) ? bytes.toString() : undefined;
}
