// Holds what must outlive a server: the mount, the safe store, the images' locks and the settings. It never serves
// I/O itself, so little can go wrong here.
import type { ChildProcess } from 'node:child_process';
import { closeSync, fstatSync } from 'node:fs';
import { createSafeStore, destroy, placesFor, reserveFirstPages, type StoreFile } from '../cache/store/place.js';
import { HANDLE_TABLE_BYTES } from '../fs/handle-table.js';
import { isDisconnected } from '../os/descriptors.js';
import { messageOf, quote, SdbcError } from '../os/errors.js';
import { findMount, isDeadMount, mountFuseDevice, resolveMountpoint, unmount } from '../os/mount.js';
import { createSharedMemory } from '../os/process.js';
import type { Settings } from './carried-over.js';
import type { MountConfig } from './config.js';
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
import { forkOwn } from './spawn.js';
import { createResultFile, writeResult } from './unmount-result.js';

/** A crash loop is this many servers in a row that each serve for less than SHORT_LIFE_MS. */
const CRASH_LOOP_LENGTH = 16;
const SHORT_LIFE_MS = 1000;
const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** A disk takes at most 16 threads, so hung disks leave some for the others. They share few heaps, to stay small. */
const SERVER_ENVIRONMENT = { UV_THREADPOOL_SIZE: '128', MALLOC_ARENA_MAX: '2' };
const SERVER_HEAP_FLAGS = ['--max-semi-space-size=2', '--heap-growing-percent=20'];

/** How a server ended: by its own word, or by crashing. */
type Ending = { failure?: Failure } | { crash: string };

export class Supervisor {
  private logTarget!: LogTarget;
  private lazyLog!: LazyLog;
  private store: StoreFile | undefined;
  private fuseFd: number | undefined;
  private resultFd!: number;
  private handlesFd: number | undefined;
  private readonly locks = new HeldLocks();
  private server: ChildProcess | undefined;
  private settings: Settings | undefined;
  private resumeMinor: number | undefined;
  private readyMs = Infinity;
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
      await this.dropMount();
      // The first server took no write, and its own leftovers stay where they were.
      if (this.store && !this.mounted) destroy(this.store);
      writeResult(this.resultFd, this.config, failure);
      this.lazyLog.flush();
      this.logTarget.close();
      for (const signal of STOP_SIGNALS) process.off(signal, stop);
    }
  }

  stop(): void {
    this.stopWanted = true;
    this.send({ type: 'stop' });
  }

  private get log(): Logger {
    return this.lazyLog.logger;
  }

  private async setUp(): Promise<void> {
    const { config } = this;
    if (config.safeStore) {
      const first = config.images[0].path;
      const names = {
        firstLocation: first.startsWith('/') ? resolveMountpoint(first) : first,
        mountpoint: config.mountpoint,
      };
      this.store = createSafeStore(placesFor(config.stateDir), config.cacheBytes, names, (line) => {
        this.log.warn(line);
        this.onNews({ type: 'notice', line });
      });
      reserveFirstPages(this.store);
    }
    await this.mountAfresh();
  }

  private async keepServing(): Promise<void> {
    let mount: ServerStart['mount'] = 'fresh';
    for (let shortLives = 0; ; mount = await this.mountForRestart()) {
      this.readyMs = Infinity;
      const ending = await this.runServer(mount);
      if (!('crash' in ending)) {
        if (!ending.failure) return;
        throw errorOf(ending.failure);
      }
      const crash = `the server died (${ending.crash})`;
      const seeLog = this.logTarget.path === null ? '' : `; see ${quote(this.logTarget.path)}`;
      if (!this.mounted) throw new SdbcError('EIO', `${crash} while it started${seeLog}`);
      if (!this.store) {
        throw new SdbcError('EIO', `${crash}, and with --no-safe-store its unsynced writes are lost; check the images`);
      }
      shortLives = performance.now() - this.readyMs < SHORT_LIFE_MS ? shortLives + 1 : 0;
      if (shortLives >= CRASH_LOOP_LENGTH) throw await this.giveUp(`${crash} ${shortLives} times in a row${seeLog}`);
      this.log.warn(`${crash}; restarting it`);
    }
  }

  private async runServer(mount: ServerStart['mount']): Promise<Ending> {
    const { config, settings } = this;
    const heldLocks = await this.locks.keepOnly(settings?.volumes.filter((v) => v.attached).map((v) => v.path) ?? []);
    const inherited = [this.fuseFd, this.store?.fd, this.handlesFd, this.resultFd].map(
      (fd) => fd ?? ('ignore' as const),
    );
    const server = (this.server = forkOwn('server', {
      env: SERVER_ENVIRONMENT,
      execArgv: SERVER_HEAP_FLAGS,
      stdio: ['ignore', 'ignore', this.logTarget.fd, 'ipc', ...inherited],
    }));
    let lastWord: Ending | undefined;
    server.on('message', (message: FromServer) => {
      if (message.type === 'ended') lastWord = message;
      else this.hear(server, message);
    });
    const paths = { storePath: this.store?.path ?? null, logFile: this.logTarget.path };
    this.send({ type: 'start', version: PROTOCOL_VERSION, config, ...paths, mount, settings, heldLocks });
    if (this.stopWanted) this.send({ type: 'stop' });
    // Not at 'exit': what a server said before it died must be heard first.
    const crash = await new Promise<string>((resolve) => {
      server.on('error', (error) => server.pid === undefined && resolve(error.message));
      server.on('close', (code, signal) => resolve(signal ?? `exit status ${code}`));
    });
    return lastWord ?? { crash };
  }

  private hear(server: ChildProcess, message: FromServer): void {
    if (message.type === 'settings') {
      this.settings = message.settings;
    } else if (message.type === 'stopping') {
      this.stopWanted = message.stopping;
    } else if (message.type === 'hold' || message.type === 'release') {
      void this.locks.serve(message).then(() => server === this.server && this.send({ type: 'done', id: message.id }));
    } else if (message.type === 'ready') {
      this.resumeMinor = message.resumeMinor;
      this.readyMs = performance.now();
      if (!this.mounted) this.onNews(message);
      this.mounted = true;
    } else if (!this.mounted) {
      this.onNews(message);
    }
  }

  private send(message: ToServer): void {
    if (this.server?.connected) this.server.send(message, () => {});
  }

  /** Where the kernel cannot repeat what the dead server left unanswered, the old mount goes and a new one comes. */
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
    });
    this.handlesFd = createSharedMemory(HANDLE_TABLE_BYTES);
  }

  /** With no server running. Whoever waits on the mount gets an error, and it leaves the mount table. */
  private async dropMount(): Promise<void> {
    const { mountpoint, transport } = this.config;
    const connected = this.fuseFd !== undefined && !isDisconnected(this.fuseFd);
    for (const fd of [this.fuseFd, this.handlesFd]) if (fd !== undefined) closeSync(fd);
    this.fuseFd = this.handlesFd = this.resumeMinor = undefined;
    // Once ours has been unmounted, what is there belongs to someone else.
    const ours = transport === 'kernel' ? connected : await this.leftDeadMount();
    if (ours) await unmount(mountpoint, { lazy: true }).catch((error) => this.log.warn(messageOf(error)));
  }

  private async leftDeadMount(): Promise<boolean> {
    return findMount(this.config.mountpoint)?.isSdbc === true && isDeadMount(this.config.mountpoint);
  }

  /** Ends a crash loop with the data on the images, by way of code that has no part in serving. */
  private async giveUp(why: string): Promise<SdbcError> {
    await this.dropMount();
    await this.locks.keepOnly([]);
    const { fd } = this.store as StoreFile;
    const removed = fstatSync(fd).nlink === 0;
    closeSync(fd);
    const { recoverMountpoint } = await import('./recover.js');
    const outcome = await recoverMountpoint(this.config.mountpoint, {
      stateDir: this.config.stateDir,
      generationDir: this.config.generationDir,
      onNotice: (line) => this.log.info(line),
    }).then(
      () =>
        removed
          ? 'as its safe store had been removed, unsynced writes may be lost'
          : 'every acknowledged write is on its image',
      messageOf,
    );
    return new SdbcError('EIO', `crash loop: ${why}; the mount has ended, and ${outcome}`);
  }
}
