// What is at a path: an image file or a block device, raw or in one of qemu's formats.
import { basename, isAbsolute, resolve } from 'node:path';
import { quote, SdbcError } from '../../os/errors.js';
import type { StorageKind } from '../storage.js';
import { FileSource } from './file-source.js';

export const fileKind: StorageKind = {
  claims: () => true,

  parse(path, baseDir) {
    if (path.includes('\0')) throw new SdbcError('EINVAL', `${quote(path)} has a NUL in it; check the path`);
    if (baseDir === undefined && !isAbsolute(path)) {
      throw new SdbcError('EINVAL', `${quote(path)} is relative; give the absolute path`);
    }
    const absolute = isAbsolute(path) ? path : `${baseDir}/${path}`;
    // Not resolved where that would take `link/..` for the directory that holds the link.
    const location = absolute.split('/').includes('..') ? absolute : resolve(absolute);
    return { location, name: basename(location) };
  },

  localPathOf: (location) => location,
  source: (location, options) => new FileSource(location, options),
};
