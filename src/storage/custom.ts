// A program's own disk. It comes as a device, has no lock, and is known again by its name.
import { SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Storage } from './storage.js';

/** A disk behind an adapter of your own. */
export interface CustomDisk {
  /** Stands for the disk across restarts: what a killed process left dirty is found again by this name. */
  readonly name: string;
  /** Called at each attach. The device is closed at each detach. */
  connect(): BlockDevice | Promise<BlockDevice>;
}

const IDENTITY_PREFIX = 'custom:';

export function isCustomIdentity(identity: string): boolean {
  return identity.startsWith(IDENTITY_PREFIX);
}

export function isCustom(disk: unknown): disk is CustomDisk {
  return typeof (disk as Partial<CustomDisk> | null | undefined)?.connect === 'function';
}

/** @internal */
export function customStorage(disk: CustomDisk, readOnly: boolean): Storage {
  if (typeof disk.name !== 'string' || disk.name === '') {
    throw new SdbcError('EINVAL', 'a disk of your own needs a name, by which its data is found after a crash');
  }
  const info = {
    identity: IDENTITY_PREFIX + disk.name,
    location: disk.name,
    sizeBytes: 0,
    uid: process.geteuid!(),
    gid: process.getegid!(),
    mode: 0o600,
    hasLocks: false,
  };
  return { path: disk.name, readOnly, describe: () => Promise.resolve(info), connect: async () => disk.connect() };
}
