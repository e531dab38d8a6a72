// The pair as the library forms it.
import { basename } from 'node:path';
import type { CacheNode } from '../recovery/node.js';
import type { Reporter } from '../recovery/options.js';
import { SdbcError } from '../os/errors.js';
import { Pair } from './pair.js';
import { sharedRecordFileFor } from './record.js';
import { formatEndpoint, MIN_KEY_BYTES, isLoopback, nodeName, TlsNetwork, type Endpoint } from './tls.js';

export interface SdPairOptions {
  readonly listen: Endpoint;
  readonly peer: Endpoint;
  /** At least 16 bytes, and the same on both nodes. */
  readonly key: string | Uint8Array;
  /** Resolves only once the peer can no longer write. */
  readonly fence?: () => Promise<void>;
  /** A directory that both nodes see, for disks that are not files. The default is the state directory. */
  readonly generationDir?: string;
}

export function checkPairOptions({ listen, peer, key, fence }: SdPairOptions): void {
  const isEndpoint = ({ host, port = 0 }: Partial<Endpoint> = {}): boolean =>
    typeof host === 'string' && host !== '' && Number.isInteger(port) && port >= 1 && port <= 65535;
  if (![listen, peer].every(isEndpoint) || formatEndpoint(listen) === formatEndpoint(peer)) {
    throw new SdbcError('EINVAL', 'pair.listen and pair.peer are two different addresses, each { host, port }');
  }
  if (!(typeof key === 'string' || key instanceof Uint8Array) || Buffer.byteLength(key) < MIN_KEY_BYTES) {
    throw new SdbcError('EINVAL', `pair.key is a string or bytes, at least ${MIN_KEY_BYTES} of them`);
  }
  if (fence !== undefined && typeof fence !== 'function') throw new SdbcError('EINVAL', 'pair.fence is a function');
}

export function joinPair(node: CacheNode, options: SdPairOptions, stateDir: string, reporter: Reporter): void {
  const { listen, peer, key, fence, generationDir } = options;
  const pair = new Pair(node, {
    node: nodeName(listen, peer),
    network: new TlsNetwork(listen, peer, Buffer.from(key)),
    reporter,
    recordFileFor: (info) => sharedRecordFileFor(info, { stateDir, generationDir }, isLoopback(peer)),
    fence,
  });
  const started = pair.start();
  // Each `open` reports a failure to start.
  const settled = started.catch(() => {});
  node.sd.partner = {
    opened: (disk) => started.then(() => pair.share(basename(disk.storage.path), disk)),
    closed: (disk) => pair.unshare(disk),
    leave(retireDisks) {
      pair.beginLeaving();
      return retireDisks().finally(() => settled.then(() => pair.stop()));
    },
  };
}
