// What a user's word for an image stands for: a path, an NBD URI or a Ceph image.
import { basename } from 'node:path';
import { formatNbdUri, isNbdUri, parseNbdUri } from './nbd/uri.js';
import { isRbd, parseRbd } from './rbd.js';

export function isRemote(text: string): boolean {
  return isNbdUri(text) || isRbd(text);
}

/** Checks a remote image's address. `location` means the same in any directory, and `name` suits its disk. */
export function parseRemote(text: string, baseDir?: string): { location: string; name: string } {
  if (isRbd(text)) return { location: text, name: basename(parseRbd(text).image) };
  const address = parseNbdUri(text, baseDir);
  const { endpoint, exportName } = address;
  const server = 'path' in endpoint ? basename(endpoint.path.replace('\0', '')) : endpoint.host;
  return { location: formatNbdUri(address), name: basename(exportName) || server };
}

/** The file that must stay within reach for an image to work, if any. */
export function localPathOf(location: string): string | undefined {
  if (!isNbdUri(location)) return isRbd(location) ? undefined : location;
  const { endpoint } = parseNbdUri(location);
  return 'path' in endpoint && endpoint.path.startsWith('/') ? endpoint.path : undefined;
}
