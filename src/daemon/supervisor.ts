// Holds what must outlive a server: the mount, the safe store, the images' locks and the settings. It never serves
// I/O itself, so little can go wrong here.
import type { ChildProcess } from 'node:child_process';
import { closeSync, existsSync, fstatSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { createSafeStore, destroy, placesFor, type StoreFile } from '../cache/store/place.js';
import { HANDLE_TABLE_BYTES } from '../fs/handle-table.js';
import { isDisconnected } from '../os/descriptors.js';
import { messageOf, quote, SdbcError } from '../os/errors.js';
import { findMount, isDeadMount, mountFuseDevice, resolveMountpoint, unmount } from '../os/mount.js';
import { becomeIoFlusher, createSharedMemory } from '../os/process.js';
import { removeFromUtab } from '../os/utab.js';
import type { Settings } from './carried-over.js';
import type { MountConfig } from './config.js';
import { EarlyServer, type MountDescriptors } from './early-server.js';
import { HeldLocks } from './held-locks.js';
import { LazyLog, openLog, type Logger, type LogTarget } from './log.js';
import {
  errorOf,
  failureOf,
  PROTOCOL_VERSION,
  type Failure,
  type FromServer,
  type News,
  type ServerStart,
  type ToServer,
} from './messages.js';
import { mountSourceOf } from './mount-source.js';
import { keepOutOfMount } from './own-mount.js';
import { forkOwn, programOf } from './spawn.js';
import { createResultFile, DRAIN_SIGNAL, writeResult } from './unmount-result.js';

/** A crash loop is this many servers in a row that each serve for less than SHORT_LIFE_MS. */
const CRASH_LOOP_LENGTH = 16;
const SHORT_LIFE_MS = 1000;
/** An upgrade takes the package away for a moment. */
const UPGRADE_PATIENCE_MS = 5000;
const UPGRADE_POLL_MS = 100;
/** Loading the logger any sooner would take a core from the command, and from the mount's first user. */
const COMMAND_EXIT_MS = 250;
const STOP_RETRY_MS = 1000;
const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** A disk takes at most 16 threads, so hung disks leave some for the others. They share few heaps, to stay small. */
const SERVER_ENVIRONMENT = { UV_THREADPOOL_SIZE: '128', MALLOC_ARENA_MAX: '2' };

/** How a server ended: by its own word, or by crashing. */
type Ending = { failure?: Failure } | { crash: string };

export class Supervisor {
  private logTarget!: LogTarget;
  private lazyLog!: LazyLog;
  private store: StoreFile | undefined;
  private fuseFd: number | undefined;
  private device: string | undefined;
  private resultFd!: number;
  private handlesFd: number | undefined;
  private readonly locks = new HeldLocks();
  private server: ChildProcess | undefined;
  private early: EarlyServer | undefined;
  private settings: Settings | undefined;
  private resumeMinor: number | undefined;
  private readyMs = Infinity;
  /** Whether the store had no name when the last server died, so that recovery cannot find it. */
  private storeWasLost = false;
  private mounted = false;
  private stopWanted = false;

  constructor(
    private readonly config: MountConfig,
    private readonly foreground: boolean,
    private readonly onNews: (news: News) => void,
  ) {}

  /** Resolves when the mount has ended with every byte on its image. */
  async run(): Promise<void> {
    const stop = (): void => this.stop();
    for (const signal of STOP_SIGNALS) process.on(signal, stop);
    const passOn = (): void => void this.server?.kill(DRAIN_SIGNAL);
    process.on(DRAIN_SIGNAL, passOn);
    this.logTarget = openLog(this.config, this.foreground);
    this.lazyLog = new LazyLog(this.logTarget, this.config.logLevel, 'supervisor');
    this.resultFd = createResultFile(this.config);
    let failure: Failure | undefined;
    try {
      await this.setUp();
      await this.keepServing();
    } catch (error) {
      failure = failureOf(error);
      // In the foreground the command prints it, to the same stream.
      if (this.logTarget.path !== null) this.log.error(messageOf(error));
      throw error;
    } finally {
      this.discardEarlyServer();
      await this.dropMount();
      removeFromUtab(this.config.mountpoint);
      // The first server took no write, and its own leftovers stay where they were.
      if (this.store && !this.mounted) destroy(this.store);
      writeResult(this.resultFd, this.config, failure);
      this.lazyLog.flush();
      this.logTarget.close();
      for (const signal of STOP_SIGNALS) process.off(signal, stop);
      process.off(DRAIN_SIGNAL, passOn);
    }
  }

  stop(): void {
    this.stopWanted = true;
    this.send({ type: 'stop' });
  }

  private get log(): Logger {
    return this.lazyLog.logger;
  }

  private warn(line: string): void {
    this.log.warn(line);
    this.onNews({ type: 'notice', line });
  }

  private async setUp(): Promise<void> {
    const { config } = this;
    // Here, so that every thread of every server and helper inherits it.
    becomeIoFlusher();
    if (config.transport === 'kernel') this.early = new EarlyServer((fds) => this.forkServer(fds));
    const changed = await keepOutOfMount(config);
    if (this.early?.isOutdated) this.discardEarlyServer();
    if (changed.length > 0) this.log.info(`ignoring what lies under the mountpoint in ${changed.join(', ')}`);
    if (config.cacheNotice) this.warn(config.cacheNotice);
    if (config.safeStore) {
      const first = config.images[0].path;
      const names = {
        firstLocation: first.startsWith('/') ? resolveMountpoint(first) : first,
        mountpoint: config.mountpoint,
      };
      this.store = createSafeStore(placesFor(config.stateDir), config.cacheBytes, names, (line) => this.warn(line));
    }
    await this.mountAfresh();
  }

  private async keepServing(): Promise<void> {
    let mount: ServerStart['mount'] = 'fresh';
    for (let shortLives = 0; ;) {
      this.readyMs = Infinity;
      const ending = await this.runServer(mount);
      if (!('crash' in ending)) {
        if (!ending.failure) return;
        // A server that had no mount to serve is never ready, and has dealt with its data if it has removed the store.
        const couldNotResume = this.mounted && this.readyMs === Infinity && (mount !== 'gone' || !this.storeIsRemoved);
        if (!couldNotResume) throw errorOf(ending.failure);
        throw await this.giveUp(`the server died, and the next could not start: ${ending.failure.message}`);
      }
      const crash = `the server died (${ending.crash})`;
      const seeLog = this.logTarget.path === null ? '' : `; see ${quote(this.logTarget.path)}`;
      if (!this.mounted) throw new SdbcError('EIO', `${crash} while it started${seeLog}`);
      if (!this.store) {
        throw new SdbcError('EIO', `${crash}, and with --no-safe-store its unsynced writes are lost; check the images`);
      }
      this.storeWasLost = this.storeIsRemoved;
      shortLives = performance.now() - this.readyMs < SHORT_LIFE_MS ? shortLives + 1 : 0;
      if (shortLives >= CRASH_LOOP_LENGTH) {
        throw await this.giveUp(`crash loop: ${crash} ${shortLives} times in a row${seeLog}`);
      }
      this.log.warn(`${crash}; restarting it`);
      try {
        await awaitServerProgram();
        mount = await this.mountForRestart();
      } catch (error) {
        throw await this.giveUp(`${crash}, and cannot be restarted: ${messageOf(error)}`);
      }
    }
  }

  private get storeIsRemoved(): boolean {
    return fstatSync((this.store as StoreFile).fd).nlink === 0;
  }

  /** The logger and what `giveUp` needs must be in memory before an upgrade or a removal takes it from the disk. */
  private async loadLastResort(): Promise<void> {
    if (this.store) await Promise.all([import('./recover.js'), import('../os/helper-process.js')]);
    await sleep(COMMAND_EXIT_MS, undefined, { ref: false });
    const { log } = this;
    if (this.store && this.server?.connected) log.debug('ready to write the data out if no server can');
  }

  private async runServer(mount: ServerStart['mount']): Promise<Ending> {
    const { config, settings, device } = this;
    const heldLocks = await this.locks.keepOnly(
      settings?.volumes.flatMap(({ locks, attached, path }) => locks ?? (attached ? [path] : [])) ?? [],
    );
    const fds = [this.fuseFd, this.store?.fd, this.handlesFd] as const;
    const { server, handedOver } = this.early?.handOver(fds) ?? { server: this.forkServer(fds) };
    this.early = undefined;
    this.server = server;
    let lastWord: Ending | undefined;
    server.on('message', (message: FromServer) => {
      if (message.type === 'ended') lastWord = message;
      else if (message.type === 'crashed') lastWord = { crash: message.cause };
      else this.hear(server, message);
    });
    const paths = { storePath: this.store?.path ?? null, logFile: this.logTarget.path };
    const held = { mount, device, handedOver, settings, heldLocks };
    this.send({ type: 'start', version: PROTOCOL_VERSION, config, ...paths, ...held });
    if (this.stopWanted) this.send({ type: 'stop' });
    // Not at 'exit': what a server said before it died must be heard first.
    const crash = await new Promise<string>((resolve) => {
      server.on('error', (error) => server.pid === undefined && resolve(error.message));
      server.on('close', (code, signal) => resolve(signal ?? `exit status ${code}`));
    });
    return lastWord ?? { crash };
  }

  private forkServer(fds: MountDescriptors): ChildProcess {
    const inherited = [...fds, this.resultFd].map((fd) => fd ?? ('ignore' as const));
    return forkOwn('server', {
      env: SERVER_ENVIRONMENT,
      stdio: ['ignore', 'ignore', this.logTarget.fd, 'ipc', ...inherited],
    });
  }

  private discardEarlyServer(): void {
    this.early?.discard();
    this.early = undefined;
  }

  private hear(server: ChildProcess, message: Exclude<FromServer, { type: 'crashed' }>): void {
    if (message.type === 'settings') {
      this.settings = message.settings;
    } else if (message.type === 'stopping') {
      this.stopWanted = message.stopping;
      if (!message.stopping && this.config.keepsStopping) setTimeout(() => this.stop(), STOP_RETRY_MS).unref();
    } else if (message.type === 'hold' || message.type === 'release') {
      void this.locks.serve(message).then(() => server === this.server && this.send({ type: 'done', id: message.id }));
    } else if (message.type === 'ready') {
      this.resumeMinor = message.resumeMinor;
      this.readyMs = performance.now();
      if (this.mounted) return;
      this.mounted = true;
      this.onNews(message);
      setImmediate(() => void this.loadLastResort().catch(() => {}));
    } else if (!this.mounted) {
      this.onNews(message);
    }
  }

  private send(message: ToServer): void {
    if (this.server?.connected) this.server.send(message, () => {});
  }

  /** Where what the dead server left unanswered cannot be had again, the old mount goes and a new one comes. */
  private async mountForRestart(): Promise<ServerStart['mount']> {
    const gone = this.fuseFd === undefined ? !(await this.leftDeadMount()) : isDisconnected(this.fuseFd);
    if (!gone && this.resumeMinor !== undefined) return this.resumeMinor;
    await this.dropMount();
    if (gone) return 'gone';
    this.log.warn('mounting again: programs must open their files anew');
    await this.mountAfresh();
    return 'fresh';
  }

  /** The other transport mounts from within the server. */
  private async mountAfresh(): Promise<void> {
    if (this.config.transport !== 'kernel') return;
    this.fuseFd = await mountFuseDevice(this.config.mountpoint, {
      allowOther: this.config.allowOther,
      source: mountSourceOf(this.config),
    });
    this.device = findMount(this.config.mountpoint)?.device;
    this.handlesFd = createSharedMemory(HANDLE_TABLE_BYTES);
  }

  /** With no server running. Whoever waits on the mount gets an error, and it leaves the mount table. */
  private async dropMount(): Promise<void> {
    const { mountpoint, transport } = this.config;
    const connected = this.fuseFd !== undefined && !isDisconnected(this.fuseFd);
    // Without a device it has only just been made, and the mount table could not be read.
    const inPlace = connected && (this.device === undefined || findMount(mountpoint)?.device === this.device);
    for (const fd of [this.fuseFd, this.handlesFd]) if (fd !== undefined) closeSync(fd);
    this.fuseFd = this.handlesFd = this.resumeMinor = this.device = undefined;
    // Once ours has been unmounted, what is there belongs to someone else.
    const ours = transport === 'kernel' ? inPlace : await this.leftDeadMount();
    if (ours) await unmount(mountpoint, { lazy: true }).catch((error) => this.log.warn(messageOf(error)));
  }

  private async leftDeadMount(): Promise<boolean> {
    return findMount(this.config.mountpoint)?.isSdbc === true && isDeadMount(this.config.mountpoint);
  }

  /** Ends a mount that no server can serve with the data on the images, by way of code that has no part in serving. */
  private async giveUp(why: string): Promise<SdbcError> {
    await this.dropMount();
    await this.locks.keepOnly([]);
    closeSync((this.store as StoreFile).fd);
    const { mountpoint, stateDir, generationDir } = this.config;
    const onNotice = (line: string): void => this.log.info(line);
    const outcome = await import('./recover.js')
      .then(({ recoverMountpoint }) => recoverMountpoint(mountpoint, { stateDir, generationDir, onNotice }))
      .then(
        () =>
          this.storeWasLost
            ? 'as its safe store had been removed, unsynced writes may be lost'
            : 'every acknowledged write is on its image',
        messageOf,
      );
    return new SdbcError('EIO', `${why}; the mount has ended, and ${outcome}`);
  }
}

async function awaitServerProgram(): Promise<void> {
  const deadlineMs = performance.now() + UPGRADE_PATIENCE_MS;
  for (const path of [process.execPath, fileURLToPath(programOf('server'))]) {
    for (; !existsSync(path); await sleep(UPGRADE_POLL_MS)) {
      if (performance.now() > deadlineMs) throw new SdbcError('ENOENT', `${quote(path)} has been removed`);
    }
  }
}
