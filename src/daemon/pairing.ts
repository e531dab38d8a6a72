import type { CacheNode } from '../recovery/node.js';
import type { Reporter } from '../recovery/attachment.js';
import { runFence } from '../mirror/fence.js';
import { Pair } from '../mirror/pair.js';
import { sharedRecordFileFor } from '../mirror/record.js';
import { formatEndpoint, isLoopback, nodeName, TlsNetwork } from '../mirror/tls.js';
import type { MountConfig, PairConfig } from './config.js';
import { usersEnvironment } from '../os/environment.js';

export type PairMaker = (node: CacheNode, reporter: Reporter, onChanged: () => void) => Pair;

export function pairMaker(config: MountConfig, { listen, peer, key, fence }: PairConfig): PairMaker {
  return (node, reporter, onChanged) =>
    new Pair(node, {
      node: nodeName(listen, peer),
      network: new TlsNetwork(listen, peer, Buffer.from(key, 'base64')),
      reporter,
      recordFileFor: (info) => sharedRecordFileFor(info, config, isLoopback(peer)),
      fence: fence && (() => runFence(fence.words, formatEndpoint(peer), fence.cwd, usersEnvironment())),
      onChanged,
    });
}
