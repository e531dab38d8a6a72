// A mount's disks from one server to the next: opens or resumes them, and has each change recorded.
import type { Volume, Volumes } from '../fs/volumes.js';
import { Backoff } from '../os/backoff.js';
import { waitAtMost } from '../os/clock.js';
import { messageOf, quote, SdbcError, toSdbcError } from '../os/errors.js';
import type { Reporter } from '../recovery/attachment.js';
import type { CacheNode } from '../recovery/node.js';
import { restoreSettings, type Settings, settingsOf } from './carried-over.js';
import { locksOf } from './lock-keys.js';
import type { ServerStart } from './messages.js';
import type { MountStorage } from './mount-storage.js';
import { startInTurns } from './turns.js';

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 2000;
/** How long the end of a mount waits for a last attempt to resume. */
const ENDING_PATIENCE_MS = 15_000;

export class MountDisks {
  private readonly resuming: Promise<void>[] = [];
  private hurry!: () => void;
  private readonly hurried = new Promise<void>((resolve) => (this.hurry = resolve));
  private stage: 'beginning' | 'serving' | 'ending' = 'beginning';
  private nextRecord: Promise<void> | undefined;
  private sending = Promise.resolve();
  private allResuming = Promise.resolve();
  private nextSaving: Promise<void> | undefined;

  constructor(
    private readonly start: Pick<ServerStart, 'config' | 'settings'>,
    private readonly node: CacheNode,
    private readonly volumes: Volumes,
    private readonly storage: Pick<MountStorage, 'releaseAllBut'>,
    private readonly reporter: Reporter,
    private readonly send: (settings: Settings) => Promise<void>,
  ) {
    const { node: state } = node.sd;
    state.mountpoint = start.config.mountpoint;
    state.recordState = () => this.record();
    state.events.listen(({ event }) => {
      if (event === 'detached') void this.record();
      // The supervisor has the resuming disks as attached already, and a message at each turn would be quadratic.
      else if (event === 'attached') void this.allResuming.then(() => this.record());
    });
    volumes.onError = (error) => reporter.warn(messageOf(error));
  }

  /** After a restart this waits for no disk: calls do that, each for its own. */
  async begin(): Promise<void> {
    const { settings } = this.start;
    if (settings) this.resumeDisks(settings);
    else await this.openDisks();
    this.stage = 'serving';
    await this.record();
  }

  /** Before the disks are shut down. A disk that is still resuming gets one more attempt. */
  async end(): Promise<void> {
    await this.record();
    this.stage = 'ending';
    this.hurry();
    await waitAtMost(this.node.sd.node.clock, ENDING_PATIENCE_MS, Promise.all(this.resuming));
    for (const volume of this.volumes.all().filter(({ disk }) => disk.life.phase === 'resuming')) {
      try {
        this.giveUp(volume, volume.disk.life.setback ?? new SdbcError('ETIMEDOUT', 'it gives no answer'));
      } catch (error) {
        const kept = `its data stays in the safe store, as saving it failed (${messageOf(error)})`;
        volume.disk.fail(new SdbcError('EIO', `${volume.disk.label} is not back since a restart, and ${kept}`));
      }
    }
  }

  /** Each message lists every disk, so changes that come in one tick, or while one is on its way, share the next. */
  record(): Promise<void> {
    // A server that is killed while it ends leaves the disks to the next as they were.
    if (this.stage !== 'serving') return Promise.resolve();
    return (this.nextRecord ??= this.sending.then(() => {
      this.nextRecord = undefined;
      if (this.stage !== 'serving') return undefined;
      const sent = this.send(settingsOf(this.volumes));
      this.sending = sent.catch(() => {});
      return sent;
    }));
  }

  expectNothingSaved(): void {
    this.volumes.expectNothingSaved();
  }

  private async openDisks(): Promise<void> {
    await this.node.recovery.clearSnapshots();
    // In order, which gives the descriptors; and all before any attach, so that a typo costs nothing.
    for (const image of this.start.config.images) await this.volumes.add(image);
    const { results } = startInTurns(this.volumes.all(), (volume) => this.volumes.attachIfOurs(volume));
    for (const outcome of await Promise.allSettled(results)) {
      if (outcome.status === 'rejected') throw outcome.reason;
      if (outcome.value) this.reporter.notice(`not attached here: ${outcome.value.message}`);
    }
  }

  private resumeDisks(settings: Settings): void {
    restoreSettings(settings, this.volumes, (cd) => this.node.cache.inheritedBytes(cd));
    const saved = this.saveAbandoned();
    const { results, allStarted } = startInTurns(this.volumes.all(), (volume) => this.resume(volume));
    this.resuming.push(saved, ...results);
    this.allResuming = allStarted;
  }

  private async resume(volume: Volume): Promise<void> {
    const { disk } = volume;
    const { life } = disk;
    if (!life.resumption) return this.volumes.shareAgain(volume).catch(this.volumes.onError);
    const backoff = new Backoff(FIRST_RETRY_MS, LONGEST_RETRY_MS);
    for (let isLast = false; life.phase === 'resuming' && !isLast;) {
      isLast = this.stage === 'ending';
      const error = await this.attempt(volume, isLast).then(() => undefined, toSdbcError);
      if (!error || life.phase !== 'resuming') break;
      if (!life.setback) disk.node.events.emit({ event: 'failed', cd: disk.cd, error });
      life.setBack(error);
      await waitAtMost(disk.node.clock, backoff.next(), this.hurried);
    }
    if (!disk.io) await this.saveAbandoned();
  }

  /** Attaches the disk or gives it up. If its data cannot be saved, it stays resuming. */
  private async attempt(volume: Volume, isLast: boolean): Promise<void> {
    const { disk } = volume;
    // An image that has been cut or replaced may look right again by now.
    if (disk.lastingFailure?.code === 'ESTALE') return this.giveUp(volume, disk.lastingFailure);
    await this.volumes.attach(volume).catch((cause) => {
      const error = toSdbcError(cause);
      const isFinal = error.code === 'ESTALE' || disk.ownedByPeer || isLast;
      if (!isFinal || disk.life.phase !== 'resuming') throw error;
      this.giveUp(volume, error);
    });
  }

  private giveUp({ name, disk }: Volume, error: SdbcError): void {
    if (!disk.ownedByPeer) {
      this.reporter.warn(`${quote(name)} could not be attached again: ${error.message}`);
      if (disk.life.resumption?.hasUnsyncedWrites && !disk.readOnly) {
        disk.fail(new SdbcError('EIO', `${disk.label} may have lost unsynced writes (${error.message}); check it`));
      }
    }
    const writeLog = disk.life.resumption?.writeLog;
    if (writeLog) this.volumes.savedFiles.push(writeLog);
    this.saveDataOf((cd) => cd === disk.cd);
    this.node.sd.descriptors.giveUp(disk);
  }

  /** Deals with what the earlier server had of disks that this one will not attach by itself: their data and locks. */
  private saveAbandoned(): Promise<void> {
    const save = async (): Promise<void> => {
      this.nextSaving = undefined;
      const wanted = this.volumes.all().filter(({ disk }) => disk.io !== undefined || disk.attaching);
      const descriptors = new Set(wanted.map(({ disk }) => disk.cd));
      this.saveDataOf((cd) => !descriptors.has(cd));
      await this.record();
      await this.storage.releaseAllBut(
        this.volumes.all().flatMap((volume) => locksOf(volume.disk.storage, descriptors.has(volume.disk.cd))),
      );
    };
    return (this.nextSaving ??= Promise.resolve().then(save).catch(this.volumes.onError));
  }

  private saveDataOf(isChosen: (cd: number) => boolean): void {
    const saved = this.node.recovery.saveUnattachedInheritance((cd) => !isChosen(cd));
    this.volumes.savedFiles = [...new Set([...this.volumes.savedFiles, ...saved])];
  }
}
