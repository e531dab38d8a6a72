// The pair as the library forms it.
import { basename } from 'node:path';
import type { CacheNode } from '../recovery/node.js';
import type { Reporter } from '../recovery/options.js';
import { SdbcError } from '../os/errors.js';
import { canonicalKey, MIN_KEY_BYTES } from './key.js';
import type { Endpoint, SdPairOptions } from './options.js';
import { Pair } from './pair.js';
import { sharedRecordFileFor } from './record.js';
import { formatEndpoint, isLoopback, nodeName, TlsNetwork } from './tls.js';

export function checkPairOptions({ listen, peer, key, fence }: SdPairOptions): void {
  const isEndpoint = ({ host, port = 0 }: Partial<Endpoint> = {}): boolean =>
    typeof host === 'string' && host !== '' && Number.isInteger(port) && port >= 1 && port <= 65535;
  if (![listen, peer].every(isEndpoint) || formatEndpoint(listen) === formatEndpoint(peer)) {
    throw new SdbcError('EINVAL', 'pair.listen and pair.peer are two different addresses, each { host, port }');
  }
  if (
    !(typeof key === 'string' || key instanceof Uint8Array) ||
    canonicalKey(Buffer.from(key)).length < MIN_KEY_BYTES
  ) {
    throw new SdbcError('EINVAL', `pair.key is a string or bytes, at least ${MIN_KEY_BYTES} of them besides line ends`);
  }
  if (fence !== undefined && typeof fence !== 'function') throw new SdbcError('EINVAL', 'pair.fence is a function');
}

export function makePair(node: CacheNode, options: SdPairOptions, stateDir: string, reporter: Reporter): Pair {
  const { listen, peer, key, fence, generationDir } = options;
  return new Pair(node, {
    node: nodeName(listen, peer),
    network: new TlsNetwork(listen, peer, Buffer.from(key)),
    reporter,
    recordFileFor: (info) => sharedRecordFileFor(info, { stateDir, generationDir }, isLoopback(peer)),
    fence,
  });
}

export function joinPair(node: CacheNode, pair: Pair): void {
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
