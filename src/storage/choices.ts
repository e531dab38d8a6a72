// What a program or a mount has chosen for an image, on its way to the image's storage.
import { resolve } from 'node:path';
import { quote, SdbcError } from '../os/errors.js';
import type { ImageChoices, StorageOptions } from './storage.js';

/** Takes the choices out of a program's options, with their paths made absolute. */
export function choicesIn(options: ImageChoices, url: string | undefined): ImageChoices {
  const { readOnly, format, keyFile, allowBacking, offline, snapshot } = options;
  const pathIn = (key: 'headerFile' | 'overlay'): string | undefined => {
    const path = options[key];
    if (path === undefined) return undefined;
    if (typeof path === 'string' && path !== '' && !path.includes('\0')) return resolve(path);
    throw new SdbcError('EINVAL', `${key} is the path of a file`);
  };
  const files = { keyFile: keyFile && resolve(keyFile), headerFile: pathIn('headerFile'), overlay: pathIn('overlay') };
  return { readOnly, format, allowBacking, offline, snapshot, url, ...files };
}

export function checkChoices(location: string, { overlay, snapshot, offline, cacheDir }: StorageOptions): void {
  if (overlay !== undefined && snapshot) {
    throw new SdbcError('EINVAL', `${quote(location)} cannot have both an overlay and a snapshot; choose one`);
  }
  if (offline && !cacheDir) {
    throw new SdbcError('EINVAL', `${quote(location)} can be offline only with a cache directory; give one`);
  }
}

/** To pass over these would let writes reach a disk that was to be spared them. */
export function refuseOverlay(name: string, { overlay, snapshot }: ImageChoices): void {
  if (overlay === undefined && !snapshot) return;
  throw new SdbcError('EINVAL', `${quote(name)} is a disk of your own, which can have no overlay or snapshot`);
}
