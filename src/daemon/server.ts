// Puts the serving side of a mount together, and runs it until it has drained.
import { existsSync } from 'node:fs';
import { createNode, type CacheNode } from '../recovery/node.js';
import type { Reporter } from '../recovery/attachment.js';
import { placesFor } from '../cache/store/place.js';
import type { MountFacts } from '../fs/control/file.js';
import { HANDLE_TABLE_BYTES, HandleTable } from '../fs/handle-table.js';
import { MountTree } from '../fs/mount-tree.js';
import { Volumes, type VolumeSnapshot } from '../fs/volumes.js';
import type { Pair } from '../mirror/pair.js';
import { Unpaired } from '../mirror/unpaired.js';
import { sleep, systemClock } from '../os/clock.js';
import { messageOf, quote, SdbcError } from '../os/errors.js';
import { mapMemory, viewMemory } from '../os/memory.js';
import { findMount, unmount } from '../os/mount.js';
import { BLOCK_BYTES } from '../sd/blocks.js';
import type { SdEvent } from '../sd/events.js';
import { whileProgressing } from '../sd/patience.js';
import type { MountConfig } from './config.js';
import type { LazyLog, Logger } from './log.js';
import { FUSE_FD, HANDLES_FD, sendToParent, STORE_FD, type ServerStart, type Settings } from './messages.js';
import { MountStorage } from './mount-storage.js';
import type { PairMaker } from './pairing.js';
import { recoverCommand } from './recover.js';
import type { SupervisorLink } from './supervisor-link.js';

/** How long a disk that makes no progress delays the unmount. It gets more time after that. */
const STOP_PATIENCE_MS = 3000;
const RESTORE_PATIENCE_MS = 250;
const PROGRESS_INTERVAL_MS = 100;

export class Server {
  private readonly config: MountConfig;
  private readonly node: CacheNode;
  private readonly pair: Pair | undefined;
  private readonly storage: MountStorage;
  private readonly volumes: Volumes;
  private readonly tree: MountTree;
  private readonly savedFiles: string[];
  private restoring: Promise<void> | undefined;
  /** Null until the mount works. */
  private mountDevice: string | undefined | null = null;
  private serving = false;
  private stopping = false;

  constructor(
    private readonly start: ServerStart,
    private readonly link: SupervisorLink,
    private readonly lazyLog: LazyLog,
    makePair?: PairMaker,
  ) {
    const { config, storePath, settings } = start;
    this.config = config;
    this.savedFiles = settings?.savedFiles ?? [];
    const reporter = this.reporter();
    this.node = createNode({
      memory: storePath === null ? config.cacheBytes : { fd: STORE_FD, path: storePath },
      module: settings?.module ?? config.module,
      places: placesFor(config.stateDir),
      reporter,
      recoverCommand: recoverCommand(config),
    });
    this.node.recovery.ownership = new Unpaired(config);
    this.pair = makePair?.(this.node, reporter, () => void (this.serving && this.recordSettings()));
    const { sd } = this.node;
    sd.setNodeHint(settings?.hints ?? config.hints);
    sd.node.events.listen((event) => {
      // The first attaches are logged once the mount works.
      if (event.event !== 'attached' || this.mountDevice !== null) this.logEvent(event);
    });

    const shared = config.transport === 'kernel' && start.mount !== 'gone';
    const handles = new HandleTable(
      shared ? viewMemory(mapMemory(HANDLE_TABLE_BYTES, HANDLES_FD), HANDLE_TABLE_BYTES) : undefined,
    );
    this.storage = new MountStorage(config, link, start.heldLocks);
    this.volumes = new Volumes(sd, {
      faults: config.faults,
      handles,
      peer: this.pair,
      storageFor: (...image) => this.storage.storageFor(...image),
    });
    this.tree = new MountTree(this.volumes, handles, this.facts(), () => this.recordSettings());
  }

  private get log(): Logger {
    return this.lazyLog.logger;
  }

  /** Resolves when the mount has gone and every byte is on its image. */
  async run(): Promise<void> {
    try {
      await this.pair?.start();
      await (this.start.settings ? this.restoreDisks(this.start.settings) : this.openDisks());
      this.serving = true;
      await this.recordSettings();
      if (!this.start.settings) await this.pair?.greeted();
      if (this.start.mount !== 'gone') await this.serve();
    } catch (error) {
      await this.shutDown().catch((also) => this.log.error(messageOf(also)));
      throw error;
    }
    await this.shutDown();
    const saved = this.savedFiles.filter((path) => existsSync(path)).map(quote);
    if (saved.length > 0) {
      throw new SdbcError(
        'EIO',
        `data whose image was lost at a restart is saved in ${saved.join(', ')}; run sdbc recover on that image`,
      );
    }
    this.log.info('unmounted; every byte is on its image');
  }

  private async shutDown(): Promise<void> {
    await this.restoring;
    this.serving = false;
    this.pair?.beginLeaving();
    await this.node.sd.shutdown().finally(() => this.pair?.stop());
  }

  private async openDisks(): Promise<void> {
    // In order, which gives the descriptors; and all before any attach, so that a typo costs nothing.
    for (const image of this.config.images) await this.volumes.add(image);
    const outcomes = await Promise.allSettled(this.volumes.all().map((volume) => this.volumes.attachIfOurs(volume)));
    for (const outcome of outcomes) {
      if (outcome.status === 'rejected') throw outcome.reason;
      if (outcome.value) this.reporter().notice(`not attached here: ${outcome.value.message}`);
    }
  }

  /** One disk that is slow to attach does not keep the others waiting. */
  private async restoreDisks({ volumes, lastSerial }: Settings): Promise<void> {
    this.volumes.lastSerial = lastSerial;
    const restore = (volume: VolumeSnapshot): Promise<void> =>
      this.volumes.restore(volume).catch((error) => {
        this.log.error(`${quote(volume.name)} could not be attached again: ${messageOf(error)}`);
      });
    this.restoring = Promise.all(volumes.map(restore)).then(async () => {
      this.savedFiles.push(...this.node.recovery.saveUnattachedInheritance());
      await this.storage.releaseAllBut(this.volumes.all().flatMap(({ disk }) => (disk.io ? [disk.storage.path] : [])));
      await this.recordSettings();
    });
    await Promise.race([this.restoring, sleep(systemClock, RESTORE_PATIENCE_MS)]);
  }

  private async serve(): Promise<void> {
    const { mountpoint, transport, allowOther, poll } = this.config;
    const onError = (error: unknown): void => this.log.error({ err: error }, messageOf(error));
    let closed: Promise<void>;
    let resumeMinor: number | undefined;
    if (transport === 'kernel') {
      const { serveKernel } = await import('../fuse/kernel/index.js');
      const { mount } = this.start;
      const options = {
        fd: FUSE_FD,
        mountpoint,
        poll,
        onError,
        resumeMinor: typeof mount === 'number' ? mount : undefined,
      };
      const kernel = serveKernel(this.tree, options);
      await kernel.ready;
      closed = kernel.closed;
      if (kernel.canResume) resumeMinor = kernel.protocolMinor;
    } else {
      const { mountNative } = await import('../fuse/native/index.js');
      ({ closed } = await mountNative(this.tree, { mountpoint, allowOther, onError }));
    }
    this.mountDevice = findMount(mountpoint)?.device;
    await sendToParent({ type: 'ready', resumeMinor });
    for (const { disk } of this.volumes.all()) if (disk.io) this.logEvent({ event: 'attached', cd: disk.cd });
    this.log.info({ mountpoint, transport, disks: this.volumes.all().length }, 'serving');
    this.link.onStop = () => void this.stop();
    if (this.link.stopWanted) void this.stop();
    await closed;
    this.stopping = true;
  }

  /** Drains, and then unmounts. What cannot be drained is dealt with once the mount has gone. */
  private async stop(): Promise<void> {
    if (this.stopping) return;
    this.stopping = true;
    void sendToParent({ type: 'stopping', stopping: true });
    this.log.info('draining the cache, to unmount');
    const drains = this.volumes.all().map(({ disk, file }) => whileProgressing(disk, STOP_PATIENCE_MS, file.sync()));
    await Promise.allSettled(drains);
    try {
      // After a lazy unmount from outside, what is there now is someone else's.
      const { mountpoint } = this.config;
      if (findMount(mountpoint)?.device !== this.mountDevice) throw new Error('programs still use the unmounted disks');
      await unmount(mountpoint);
    } catch (error) {
      this.log.warn(`${messageOf(error)}; the mount stays up`);
      this.stopping = false;
      void sendToParent({ type: 'stopping', stopping: false });
    }
  }

  private recordSettings(): Promise<void> {
    const { sd, lastSerial } = this.volumes;
    const settings = {
      module: sd.module,
      hints: sd.node.hints,
      lastSerial,
      volumes: this.volumes.snapshot(),
      savedFiles: this.savedFiles,
    };
    return sendToParent({ type: 'settings', settings });
  }

  private facts(): MountFacts {
    const { pair } = this;
    const { mountpoint, transport, stateDir } = this.config;
    return {
      mountpoint,
      supervisorPid: process.ppid,
      transport,
      get peer() {
        return pair?.state ?? 'none';
      },
      cacheBytes: this.node.cache.arena.store.pageCount * BLOCK_BYTES,
      safeStore: this.start.storePath,
      stateDir,
      logFile: this.start.logFile,
    };
  }

  private reporter(): Reporter {
    let lastProgressMs = 0;
    const say = (level: 'info' | 'warn', line: string): void => {
      this.log[level](line);
      void sendToParent({ type: 'notice', line });
    };
    return {
      notice: (line) => say('info', line),
      warn: (line) => say('warn', line),
      progress(doneBytes, totalBytes) {
        if (doneBytes < totalBytes && performance.now() - lastProgressMs < PROGRESS_INTERVAL_MS) return;
        lastProgressMs = performance.now();
        void sendToParent({ type: 'progress', doneBytes, totalBytes });
      },
    };
  }

  private logEvent(event: SdEvent): void {
    const disk = 'cd' in event ? this.volumes.withDescriptor(event.cd)?.name : undefined;
    if (event.event === 'failed') this.log.error({ disk, errno: event.error.code }, event.error.message);
    else if (event.event === 'pinned' || event.event === 'unpinned') this.log.debug({ disk, ...event }, event.event);
    else this.log.info({ disk, ...event }, event.event);
  }
}
