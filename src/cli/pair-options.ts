import { closeSync, existsSync, openSync, readSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import type { PairConfig } from '../daemon/config.js';
import { canonicalKey, MIN_KEY_BYTES } from '../mirror/key.js';
import type { Endpoint } from '../mirror/options.js';
import { codeOf, describeErrno, quote, SdbcError } from '../os/errors.js';
import { optionalPath } from './arguments.js';
import { type Invocation, UsageError } from './command.js';
import type { mountOptions } from './table.js';

const MAX_KEY_BYTES = 4096;
const MAKE_KEY = 'make one with: head -c 32 /dev/urandom | base64 > FILE';

export function pairConfig(options: Invocation<typeof mountOptions>['options']): PairConfig | undefined {
  const { listen, peer, 'peer-key-file': keyFile, 'fence-command': fence } = options;
  if ([listen, peer, keyFile, fence].every((option) => option === undefined)) return undefined;
  if (listen === undefined || peer === undefined || keyFile === undefined) {
    throw new UsageError('a pair needs all of --listen, --peer and --peer-key-file; the link is never without a key');
  }
  const endpoints = { listen: parseEndpoint(listen, '--listen'), peer: parseEndpoint(peer, '--peer') };
  if (JSON.stringify(endpoints.listen) === JSON.stringify(endpoints.peer)) {
    throw new UsageError('--listen and --peer are the same; give --peer the address of the other node');
  }
  return {
    ...endpoints,
    key: readKey(optionalPath(keyFile) as string).toString('base64'),
    fence: fence === undefined ? undefined : { words: splitCommand(fence), cwd: process.cwd() },
  };
}

export function parseEndpoint(text: string, option: string): Endpoint {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([\w.-]+)):(\d{1,5})$/.exec(text.trim()) ?? [];
  if (!(Number(port) >= 1 && Number(port) <= 65535) || (bracketed !== undefined && !isIPv6(bracketed))) {
    throw new UsageError(`${option} ${quote(text)} is not HOST:PORT; write it like node-a:7400 or [::1]:7400`);
  }
  return { host: bracketed ?? plain, port: Number(port) };
}

/** As the first release read it, which a peer of that release still does. The link makes it canonical for others. */
function readKey(path: string): Buffer {
  let bytes = Buffer.alloc(MAX_KEY_BYTES + 1);
  try {
    const fd = openSync(path, 'r');
    bytes = bytes.subarray(0, readSync(fd, bytes));
    closeSync(fd);
  } catch (error) {
    const code = codeOf(error);
    throw new SdbcError(code, `cannot read the key file ${quote(path)} (${describeErrno(code)}); ${MAKE_KEY}`);
  }
  const text = bytes.toString().trim();
  const key = /^[\x20-\x7e\r\n]*$/.test(text) ? Buffer.from(text.replace(/[\r\n]/g, '')) : bytes;
  if (canonicalKey(key).length >= MIN_KEY_BYTES && bytes.length <= MAX_KEY_BYTES) return key;
  throw new SdbcError(
    'EINVAL',
    `the key in ${quote(path)} must have ${MIN_KEY_BYTES} to ${MAX_KEY_BYTES} bytes; ${MAKE_KEY}`,
  );
}

/** Words as a shell would cut them, with quotes and backslashes and nothing more. */
export function splitCommand(text: string): string[] {
  if (text.includes('/') && existsSync(text)) return [resolve(text)];
  const word = /(?:'[^']*'|"(?:[^"\\]|\\.)*"|\\.|[^\s'"\\;&|<>$`()])+/gs;
  const words = text.match(word) ?? [];
  if (words.length === 0 || text.replace(word, '').trim() !== '') {
    const cure = "give a program and its arguments; for a shell's syntax, write sh -c '...'";
    throw new UsageError(`--fence-command ${quote(text)} is not run by a shell; ${cure}`);
  }
  const piece = /'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)/gs;
  const unquote = (_: string, single?: string, double?: string, escaped?: string): string =>
    single ?? double?.replace(/\\(["\\])/g, '$1') ?? escaped ?? '';
  return words.map((quoted) => quoted.replace(piece, unquote));
}
