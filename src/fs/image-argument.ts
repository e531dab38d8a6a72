import { quote, SdbcError } from '../os/errors.js';
import { isRemote, kindOf } from '../storage/kinds.js';
import type { ImageChoices } from '../storage/storage.js';

export const CONTROL_DIRECTORY = '.sdctl';
const MAX_NAME_BYTES = 255;

export interface ImageArgument {
  readonly name: string;
  readonly path: string;
  /** What holds for this image alone. The mount's options say the rest. */
  readonly choices?: ImageChoices;
}

/**
 * `PATH` or `NAME=PATH`, where the path may be a remote image's address. An `=` after a slash or in an address belongs
 * to the path. Without `baseDir` the path must be absolute.
 */
export function parseImageArgument(text: string, baseDir?: string): ImageArgument {
  const [, given, path] = isRemote(text) ? [text, undefined, text] : (/^(?:([^/=]*)=)?(.*)$/s.exec(text) as string[]);
  if (path === '') throw invalid(`${quote(text)} names no image; write PATH or NAME=PATH`);
  const { name, location, url } = kindOf(path).parse(path, baseDir);
  return { name: checkName(given ?? name), path: location, ...(url !== undefined && { choices: { url } }) };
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
