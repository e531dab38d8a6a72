// Storage that is reached over NBD. It has no lock, owner or modification time that sdbc could use.
import { quote, SdbcError } from '../../os/errors.js';
import { blame } from '../errors.js';
import type { Source, StorageOptions } from '../storage.js';
import { NbdMedium, type Dialer } from './nbd-medium.js';

export interface Remote {
  readonly identity: string;
  measure(): Promise<number>;
  dialer(): Dialer;
  /** Lets go of what `measure` has kept for the first dial. */
  close?(): Promise<void>;
}

export function remoteSource(location: string, remote: Remote, { readOnly, format = 'raw' }: StorageOptions): Source {
  if (format !== 'raw') {
    throw new SdbcError('EINVAL', `${quote(location)} is served as a raw disk, not as ${format}; leave --format out`);
  }
  const owner = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0, mode: 0o600 };
  // The server is asked only once, since connecting tells the size anyway.
  let size: Promise<number> | undefined;
  return {
    readOnly,
    async describe() {
      const sizeBytes = await (size ??= remote.measure().catch((error) => {
        size = undefined;
        return blame(location)(error);
      }));
      return { identity: remote.identity, location, sizeBytes, ...owner, hasLocks: false };
    },
    async open({ guard }) {
      const medium = await NbdMedium.open(remote.dialer(), guard).catch(blame(location));
      size = Promise.resolve(medium.sizeBytes);
      return medium;
    },
    close: async () => remote.close?.(),
  };
}
