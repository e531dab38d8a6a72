// NBD exports and Ceph images. Neither has a lock, an owner or a modification time that sdbc could use.
import { attachMedium, blame } from '../hba/image.js';
import { Connection } from '../hba/nbd/connection.js';
import { NbdMedium, type Dialer } from '../hba/nbd/nbd-medium.js';
import { formatNbdUri, parseNbdUri } from '../hba/nbd/uri.js';
import { QemuNbd } from '../hba/qemu/qemu-nbd.js';
import { measure } from '../hba/qemu/tools.js';
import { isRbd, parseRbd } from '../hba/rbd.js';
import { quote, SdbcError } from '../os/errors.js';
import type { Storage, StorageOptions } from './storage.js';

interface Remote {
  readonly identity: string;
  measure(): Promise<number>;
  dialer(): Dialer;
}

function nbdExport(uri: string): Remote {
  const address = parseNbdUri(uri);
  return {
    identity: formatNbdUri(address),
    measure: async () => (await Connection.describe(address)).sizeBytes,
    dialer: () => ({ dial: (signal) => Connection.open(address, signal) }),
  };
}

function cephImage(source: string, readOnly: boolean): Remote {
  const image = { source, format: 'raw', readOnly } as const;
  return {
    identity: parseRbd(source).identity,
    measure: () => measure(image),
    dialer: () => new QemuNbd(() => Promise.resolve(image)),
  };
}

export function remoteStorage(location: string, options: StorageOptions): Storage {
  const { readOnly, format = 'raw' } = options;
  const remote = isRbd(location) ? cephImage(location, readOnly) : nbdExport(location);
  if (format !== 'raw') {
    throw new SdbcError('EINVAL', `${quote(location)} is served as a raw disk, not as ${format}; leave --format out`);
  }
  const owner = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0, mode: 0o600 };
  // The server is asked only once, since connecting tells the size anyway.
  let sizeBytes: number | undefined;
  return {
    path: location,
    readOnly,
    async describe() {
      sizeBytes ??= await remote.measure().catch(blame(location));
      return { identity: remote.identity, location, sizeBytes, ...owner, hasLocks: false };
    },
    async connect() {
      const medium = await NbdMedium.open(remote.dialer()).catch(blame(location));
      ({ sizeBytes } = medium);
      return attachMedium(medium, options);
    },
  };
}
