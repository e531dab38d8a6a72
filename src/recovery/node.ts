// Puts a cache node together: the store, the two modules, and the `sd` layer over them.
import { systemClock, type Clock } from '../os/clock.js';
import { quote } from '../os/errors.js';
import { BLOCK_BYTES } from '../sd/blocks.js';
import { Descriptors } from '../sd/descriptors.js';
import { directModule } from '../sd/direct.js';
import type { NodeState } from '../sd/disk.js';
import { Events } from '../sd/events.js';
import type { ModuleName } from '../sd/interface.js';
import { SdLayer } from '../sd/sd.js';
import { CacheModule } from '../cache/module.js';
import { VolatileStore } from '../cache/page-store.js';
import type { RecoveryOptions } from './options.js';
import { Recovery } from './recovery.js';
import { OwnStore } from '../cache/store/own-store.js';
import type { StoreFile } from '../cache/store/place.js';

export interface NodeOptions extends RecoveryOptions {
  /** The safe store, which sets the size of the cache; or the size of a cache that has none. */
  readonly memory: StoreFile | number;
  /** For users who ask for little at a time: the cache has its fewest pages until `growCache` is called. */
  readonly startsSmall?: boolean;
  readonly module?: ModuleName;
  readonly clock?: Clock;
}

export interface CacheNode {
  readonly sd: SdLayer;
  readonly cache: CacheModule;
  readonly recovery: Recovery;
}

export function createNode(options: NodeOptions): CacheNode {
  const { memory, reporter, clock = systemClock } = options;
  const node: NodeState = { hints: 0, forcedBy: new Set(), events: new Events(), clock };
  const own = typeof memory === 'number' ? undefined : new OwnStore(memory, options.startsSmall);
  const cache = own
    ? new CacheModule(own.store, own.inheritance())
    : new CacheModule(new VolatileStore(Math.floor((memory as number) / BLOCK_BYTES)));
  const recovery = new Recovery(node, cache, own, options);
  // Only the cache can take over dirty pages, whatever module was last asked for.
  const moduleName = cache.inheritance.size > 0 ? 'cache' : (options.module ?? 'cache');
  const sd = new SdLayer(node, new Descriptors(node, { cache, direct: directModule }, moduleName, recovery));
  if (moduleName === 'direct') own?.store.markOwingSync();
  node.events.listen((event) => event.event === 'module' && event.module === 'direct' && own?.store.markOwingSync());
  sd.notice = (line) => reporter.notice(line);
  sd.directories = { cacheDir: options.cacheDir, stateDir: options.places.stateDir };

  node.growCache = async () =>
    own?.grow(
      () => cache.arena.space.wake(),
      (message) => reporter.warn(message),
    );
  if (!options.startsSmall) void node.growCache();
  own?.onceRemoved(clock, () => {
    const cure = 'mount again to get write-back; if systemd did this at logout, run "loginctl enable-linger"';
    reporter.warn(`the safe store ${quote(own.file.path)} has been removed, so writes now go through: ${cure}`);
    node.forcedBy.add(own);
    sd.flush().catch(() => {});
  });
  return { sd, cache, recovery };
}
