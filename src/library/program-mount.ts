// A mount that a program serves on its own event loop. This stands in for the supervisor, and leaves the program's
// signals, environment and IPC channel alone. If the program dies the kernel ends the mount, and the safe store stays.
import { closeSync } from 'node:fs';
import { createSafeStore, destroy, placesFor, type StoreFile } from '../cache/store/place.js';
import type { MountConfig } from '../daemon/config.js';
import { LazyLog, type LogTarget, openLog } from '../daemon/log.js';
import { type Failure, failureOf, PROTOCOL_VERSION, type ServerStart } from '../daemon/messages.js';
import { mountSourceOf } from '../daemon/mount-source.js';
import type { PairMaker } from '../daemon/pairing.js';
import { Server } from '../daemon/server.js';
import type { Stopper } from '../daemon/stopper.js';
import type { SupervisorLink } from '../daemon/supervisor-link.js';
import { createResultFile, isDrainWanted, writeResult } from '../daemon/unmount-result.js';
import { isDisconnected } from '../os/descriptors.js';
import { messageOf, toSdbcError } from '../os/errors.js';
import { tryLockFile } from '../os/lock.js';
import { findMount, mountFuseDevice, unmount } from '../os/mount.js';
import { removeFromUtab } from '../os/utab.js';
import type { Storage } from '../storage/storage.js';
import type { Mount } from './options.js';
import { watchForStalls } from './stall-watch.js';

const DRAIN_POLL_MS = 200;

/**
 * A disk may answer long after its mount has ended. The reply, or a line in the log, must not land in a file that the
 * program has opened under the same number. So these descriptors last as long as anything can reach their server.
 */
const lateUsers = new FinalizationRegistry<number[]>((fds) => fds.forEach((fd) => closeSync(fd)));

export class ProgramMount {
  private logTarget: LogTarget | undefined;
  private log: LazyLog | undefined;
  private resultFd: number | undefined;
  private store: StoreFile | undefined;
  private fuseFd: number | undefined;
  private device: string | undefined;
  /** While the mount is served. */
  private stopper: Stopper | undefined;
  private stopWatching: (() => void) | undefined;

  constructor(
    private readonly config: MountConfig,
    private readonly customDisks: ReadonlyMap<string, Storage>,
    private readonly onNotice: (line: string) => void,
    private readonly doubtful: SupervisorLink['doubtful'],
  ) {}

  async start(makePair: PairMaker | undefined): Promise<Mount> {
    let onServing!: () => void;
    const serving = new Promise<void>((resolve) => (onServing = resolve));
    const closed = this.run(makePair, onServing);
    await Promise.race([serving, closed]);
    // A program need not wait for an unmount from outside, and must not be killed by its failure.
    closed.catch((error) => this.onNotice(messageOf(error)));
    return {
      mountpoint: this.config.mountpoint,
      closed,
      unmount: async ({ force = false } = {}) => {
        await this.stopper?.unmount(force);
        await closed;
      },
    };
  }

  private async run(makePair: PairMaker | undefined, onServing: () => void): Promise<void> {
    let failure: Failure | undefined;
    let server: Server | undefined;
    try {
      server = await this.makeServer(makePair, onServing);
      await server.run();
    } catch (error) {
      failure = failureOf(error);
      this.log?.logger.error(failure.message);
      throw toSdbcError(error);
    } finally {
      await this.cleanUp(server, failure);
    }
  }

  private async makeServer(makePair: PairMaker | undefined, onServing: () => void): Promise<Server> {
    const { config, onNotice } = this;
    const { mountpoint, stateDir, cacheBytes, allowOther } = config;
    this.logTarget = openLog(config, false);
    this.log = new LazyLog(this.logTarget, config.logLevel, 'server');
    const result = (this.resultFd = createResultFile(config));
    tryLockFile(result);
    if (config.safeStore) this.store = createSafeStore(placesFor(stateDir), cacheBytes, { mountpoint }, onNotice);
    this.fuseFd = await mountFuseDevice(mountpoint, { allowOther, source: mountSourceOf(config) });
    this.device = findMount(mountpoint)?.device;

    const link: SupervisorLink = {
      facts: { supervisorPid: process.pid, inProgram: true },
      fds: { fuse: this.fuseFd, store: this.store?.fd ?? -1, result },
      tell: (message) => Promise.resolve(message.type === 'notice' ? onNotice(message.line) : undefined),
      doubtful: this.doubtful,
      ask: () => Promise.resolve(),
      storageFor: ({ path }) => this.customDisks.get(path),
      serving: (stopper) => {
        this.watch(stopper, result);
        onServing();
      },
    };
    const start: ServerStart = {
      ...{ type: 'start', version: PROTOCOL_VERSION, config, mount: 'fresh', device: this.device, heldLocks: [] },
      ...{ storePath: this.store?.path ?? null, logFile: this.logTarget.path },
    };
    return new Server(start, link, this.log, makePair);
  }

  private watch(stopper: Stopper, resultFd: number): void {
    const stalls = watchForStalls(this.config.mountpoint);
    const timer = setInterval(() => {
      stalls.beat();
      if (isDrainWanted(resultFd)) void stopper.drainAndReport();
    }, DRAIN_POLL_MS);
    this.stopper = stopper;
    this.stopWatching = () => {
      clearInterval(timer);
      stalls.stop();
    };
  }

  private async cleanUp(server: Server | undefined, failure: Failure | undefined): Promise<void> {
    const { config, fuseFd, resultFd } = this;
    const { mountpoint } = config;
    const lateFds = this.logTarget ? [this.logTarget.fd] : [];
    this.stopWatching?.();
    if (fuseFd !== undefined && this.stopper) {
      lateFds.push(fuseFd);
    } else if (fuseFd !== undefined) {
      // It never served. Closing fails whoever waits on it.
      const isInPlace = !isDisconnected(fuseFd) && findMount(mountpoint)?.device === this.device;
      closeSync(fuseFd);
      if (isInPlace) await unmount(mountpoint, { lazy: true }).catch((error) => this.onNotice(messageOf(error)));
    }
    this.stopper = this.stopWatching = undefined;
    removeFromUtab(mountpoint);
    this.log?.flush();
    if (server) {
      lateUsers.register(server, lateFds);
    } else {
      this.logTarget?.close();
      if (this.store) destroy(this.store);
    }
    if (resultFd === undefined) return;
    writeResult(resultFd, config, failure);
    closeSync(resultFd);
  }
}
