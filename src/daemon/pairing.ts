import { hostname } from 'node:os';
import type { CacheNode } from '../cache/node.js';
import type { Reporter } from '../cache/safe/charge.js';
import { runFence } from '../mirror/fence.js';
import { Pair } from '../mirror/pair.js';
import { recordFileFor } from '../mirror/record.js';
import { formatEndpoint, TlsNetwork } from '../mirror/tls.js';
import type { MountConfig, PairConfig } from './config.js';

export type PairMaker = (node: CacheNode, reporter: Reporter, onChanged: () => void) => Pair;

/** It must fit twice into a generation record. */
const MAX_NAME_PART = 50;

export function pairMaker(config: MountConfig, { listen, peer, key, fence }: PairConfig): PairMaker {
  // The peer's address is a part of the name, as two containers can share a host name and a listening address.
  const parts = [hostname(), formatEndpoint(listen), formatEndpoint(peer)];
  const [host, own, other] = parts.map((part) => part.replace(/[^\w.:[\]-]/g, '_').slice(-MAX_NAME_PART));
  return (node, reporter, onChanged) =>
    new Pair(node, {
      node: `${host} at ${own} facing ${other}`,
      network: new TlsNetwork(listen, peer, Buffer.from(key, 'base64')),
      reporter,
      recordFileFor: (info) => recordFileFor(info, config),
      fence: fence && (() => runFence(fence.words, formatEndpoint(peer), fence.cwd)),
      onChanged,
    });
}
