import { basename, isAbsolute, resolve } from 'node:path';
import { isRemote, parseRemote } from '../hba/source.js';
import { quote, SdbcError } from '../os/errors.js';

export const CONTROL_DIRECTORY = '.sdctl';
const MAX_NAME_BYTES = 255;

export interface ImageArgument {
  readonly name: string;
  readonly path: string;
}

/**
 * `PATH` or `NAME=PATH`, where the path may be a remote image's address. An `=` after a slash or in an address belongs
 * to the path. Without `baseDir` the path must be absolute.
 */
export function parseImageArgument(text: string, baseDir?: string): ImageArgument {
  const [, given, path] = isRemote(text) ? [text, undefined, text] : (/^(?:([^/=]*)=)?(.*)$/s.exec(text) as string[]);
  if (isRemote(path)) {
    const { name, location } = parseRemote(path, baseDir);
    return { name: checkName(given ?? name), path: location };
  }
  if (path === '') throw invalid(`${quote(text)} names no image; write PATH or NAME=PATH`);
  if (path.includes('\0')) throw invalid(`${quote(path)} has a NUL in it; check the path`);
  if (baseDir === undefined && !isAbsolute(path)) throw invalid(`${quote(path)} is relative; give the absolute path`);
  const absolute = isAbsolute(path) ? path : `${baseDir}/${path}`;
  // Not resolved where that would take `link/..` for the directory that holds the link.
  const tidy = absolute.split('/').includes('..') ? absolute : resolve(absolute);
  return { name: checkName(given ?? basename(tidy)), path: tidy };
}

function checkName(name: string): string {
  const cure = 'choose a name with NAME=PATH';
  if (['', '.', '..', CONTROL_DIRECTORY].includes(name))
    throw invalid(`a disk cannot be named ${quote(name)}; ${cure}`);
  if (/\p{Cc}/u.test(name)) throw invalid(`the name ${quote(name)} has a control character; ${cure}`);
  if (Buffer.byteLength(name) > MAX_NAME_BYTES) throw invalid(`a name has at most ${MAX_NAME_BYTES} bytes; ${cure}`);
  return name;
}

function invalid(message: string): SdbcError {
  return new SdbcError('EINVAL', message);
}
