// Puts the serving side of a mount together, and runs it until it has drained.
import { createNode, type CacheNode } from '../recovery/node.js';
import type { Reporter } from '../recovery/attachment.js';
import { placesFor } from '../cache/store/place.js';
import type { MountFacts } from '../fs/control/file.js';
import { HandleTable, mapHandleTable } from '../fs/handle-table.js';
import { MountTree } from '../fs/mount-tree.js';
import { Volumes } from '../fs/volumes.js';
import type { Pair } from '../mirror/pair.js';
import { Unpaired } from '../mirror/unpaired.js';
import { isDisconnected } from '../os/descriptors.js';
import { messageOf } from '../os/errors.js';
import { findMount } from '../os/mount.js';
import { addToUtab } from '../os/utab.js';
import { BLOCK_BYTES } from '../sd/blocks.js';
import type { SdEvent } from '../sd/events.js';
import type { MountConfig } from './config.js';
import type { LazyLog, Logger } from './log.js';
import type { ServerStart } from './messages.js';
import { mountSourceOf } from './mount-source.js';
import { MountStorage } from './mount-storage.js';
import { MountDisks } from './mount-disks.js';
import type { PairMaker } from './pairing.js';
import { recoverCommand } from './recover.js';
import { Stopper } from './stopper.js';
import type { SupervisorLink } from './supervisor-link.js';

const PROGRESS_INTERVAL_MS = 100;

export class Server {
  private readonly config: MountConfig;
  private readonly node: CacheNode;
  private readonly pair: Pair | undefined;
  private readonly disks: MountDisks;
  private readonly volumes: Volumes;
  private readonly tree: MountTree;
  /** Null until the mount works. */
  private mountDevice: string | undefined | null = null;

  constructor(
    private readonly start: ServerStart,
    private readonly link: SupervisorLink,
    private readonly lazyLog: LazyLog,
    makePair?: PairMaker,
  ) {
    const { config, storePath, settings } = start;
    this.config = config;
    const reporter = this.reporter();
    this.node = createNode({
      memory: storePath === null ? config.cacheBytes : { fd: link.fds.store, path: storePath },
      // A peer, or the program that serves its own mount, may want much of the cache at once.
      startsSmall: !config.pair && !link.facts.inProgram,
      module: settings?.module ?? config.module,
      places: placesFor(config.stateDir),
      cacheDir: config.cacheDir,
      reporter,
      doubtful: link.doubtful,
      recoverCommand: recoverCommand(config),
    });
    this.node.recovery.ownership = new Unpaired(config);
    this.pair = makePair?.(this.node, reporter, () => void this.disks.record());
    const { sd } = this.node;
    sd.setNodeHint(settings?.hints ?? config.hints);
    sd.node.events.listen((event) => {
      // The first attaches are logged once the mount works.
      if (event.event !== 'attached' || this.mountDevice !== null) this.logEvent(event);
    });

    const handlesFd = config.transport === 'kernel' && start.mount !== 'gone' ? link.fds.handles : undefined;
    const handles = new HandleTable(handlesFd === undefined ? undefined : mapHandleTable(handlesFd));
    const storage = new MountStorage(config, link, start.heldLocks, (line) => reporter.notice(line));
    this.volumes = new Volumes(sd, {
      faults: config.faults,
      handles,
      peer: this.pair,
      partitions: config.partitions,
      access: config.access,
      storageFor: (...image) => link.storageFor?.(image[0]) ?? storage.storageFor(...image),
    });
    this.disks = new MountDisks(start, this.node, this.volumes, storage, reporter, (settings) =>
      link.tell({ type: 'settings', settings }),
    );
    this.tree = new MountTree(this.volumes, handles, this.facts(), () => this.disks.record());
  }

  private get log(): Logger {
    return this.lazyLog.logger;
  }

  /** Resolves when the mount has gone and every byte is on its image. */
  async run(): Promise<void> {
    try {
      await this.pair?.start();
      await this.disks.begin();
      if (!this.start.settings) await this.pair?.greeted();
      if (this.start.mount !== 'gone') await this.serve();
    } catch (error) {
      await this.shutDown().catch((also) => this.log.error(messageOf(also)));
      throw error;
    }
    await this.shutDown();
    this.disks.expectNothingSaved();
    this.log.info('unmounted; every byte is on its image');
  }

  private async shutDown(): Promise<void> {
    await this.disks.end();
    this.pair?.beginLeaving();
    await this.node.sd.shutdown().finally(() => this.pair?.stop());
  }

  private async serve(): Promise<void> {
    const { mountpoint, transport, allowOther, poll } = this.config;
    const { link } = this;
    const onError = (error: unknown): void => this.log.error({ err: error }, messageOf(error));
    let closed: Promise<void>;
    let resumeMinor: number | undefined;
    if (transport === 'kernel') {
      const { serveKernel } = await import('../fuse/kernel/index.js');
      const { mount } = this.start;
      const options = {
        fd: link.fds.fuse,
        memoryFd: link.fds.handles,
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
      const source = mountSourceOf(this.config);
      ({ closed } = await mountNative(this.tree, { mountpoint, allowOther, source, onError }));
    }
    this.mountDevice = this.start.device ?? findMount(mountpoint)?.device;
    try {
      addToUtab(mountpoint);
    } catch (error) {
      this.reporter().warn(
        `umount of an absolute path will not wait for the data (${messageOf(error)}); use sdbc unmount`,
      );
    }
    await link.tell({ type: 'ready', resumeMinor });
    // No sooner, as it takes a core for a tenth of a second.
    void this.node.sd.node.growCache?.();
    for (const { disk } of this.volumes.all()) if (disk.io) this.logEvent({ event: 'attached', cd: disk.cd });
    this.log.info({ mountpoint, transport, disks: this.volumes.all().length }, 'serving');
    let isClosed = false;
    const isConnected = (): boolean => !isClosed && !(transport === 'kernel' && isDisconnected(link.fds.fuse));
    link.serving(
      new Stopper({ mountpoint, device: this.mountDevice, isConnected, closed }, this.volumes, link, this.log),
    );
    await closed.finally(() => (isClosed = true));
  }

  private facts(): MountFacts {
    const { pair } = this;
    const { mountpoint, transport, stateDir, cacheDir } = this.config;
    return {
      mountpoint,
      ...this.link.facts,
      transport,
      get peer() {
        return pair?.state ?? 'none';
      },
      cacheBytes: this.node.cache.arena.store.pageCount * BLOCK_BYTES,
      cacheDir: cacheDir?.path ?? null,
      writeLog: cacheDir?.writeLog === true,
      safeStore: this.start.storePath,
      stateDir,
      logFile: this.start.logFile,
    };
  }

  private reporter(): Reporter {
    let lastProgressMs = 0;
    const say = (level: 'info' | 'warn', line: string): void => {
      this.log[level](line);
      void this.link.tell({ type: 'notice', line });
    };
    return {
      notice: (line) => say('info', line),
      warn: (line) => say('warn', line),
      progress: (doneBytes, totalBytes) => {
        if (doneBytes < totalBytes && performance.now() - lastProgressMs < PROGRESS_INTERVAL_MS) return;
        lastProgressMs = performance.now();
        void this.link.tell({ type: 'progress', doneBytes, totalBytes });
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
