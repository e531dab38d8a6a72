import { IMAGE_FORMATS } from '../hba/formats.js';
import { isRemote } from '../hba/source.js';
import { quote, SdbcError } from '../os/errors.js';
import type { CustomDisk } from './interface.js';
import { LocalStorage } from './local-storage.js';
import { remoteStorage } from './remote-storage.js';
import type { Storage, StorageOptions } from './storage.js';

/** `path` is absolute, or the location of a remote image. */
export function imageStorage(path: string, options: StorageOptions): Storage {
  const { format } = options;
  if (format !== undefined && !IMAGE_FORMATS.includes(format)) {
    throw new SdbcError('EINVAL', `${quote(format)} is not a format; give one of ${IMAGE_FORMATS.join(', ')}`);
  }
  return isRemote(path) ? remoteStorage(path, options) : new LocalStorage(path, options);
}

export function customStorage(disk: CustomDisk, readOnly: boolean): Storage {
  const info = {
    identity: `custom:${disk.name}`,
    location: disk.name,
    sizeBytes: 0,
    uid: 0,
    gid: 0,
    mode: 0o600,
    hasLocks: false,
  };
  return { path: disk.name, readOnly, describe: () => Promise.resolve(info), connect: async () => disk.connect() };
}
