// A mount's disks from one server to the next: opens or resumes them, and tells the supervisor of each change.
import { existsSync } from 'node:fs';
import type { Volumes, VolumeSnapshot } from '../fs/volumes.js';
import { sleep, systemClock } from '../os/clock.js';
import { messageOf, quote, SdbcError } from '../os/errors.js';
import type { Reporter } from '../recovery/attachment.js';
import type { CacheNode } from '../recovery/node.js';
import type { Settings } from './carried-over.js';
import { sendToParent, type ServerStart } from './messages.js';
import type { MountStorage } from './mount-storage.js';

const RESTORE_PATIENCE_MS = 250;

export class MountDisks {
  private readonly savedFiles: string[];
  private restoring: Promise<void> | undefined;
  private serving = false;

  constructor(
    private readonly start: ServerStart,
    private readonly node: CacheNode,
    private readonly volumes: Volumes,
    private readonly storage: MountStorage,
    private readonly reporter: Reporter,
  ) {
    this.savedFiles = start.settings?.savedFiles ?? [];
  }

  async begin(): Promise<void> {
    await (this.start.settings ? this.restoreDisks(this.start.settings) : this.openDisks());
    this.serving = true;
    await this.record();
  }

  /** Before the disks are shut down. */
  async end(): Promise<void> {
    await this.restoring;
    this.serving = false;
  }

  async record(): Promise<void> {
    if (!this.serving) return;
    const { sd, lastSerial } = this.volumes;
    const volumes = this.volumes.snapshot();
    const settings = { module: sd.module, hints: sd.node.hints, lastSerial, volumes, savedFiles: this.savedFiles };
    await sendToParent({ type: 'settings', settings });
  }

  expectNothingSaved(): void {
    const saved = this.savedFiles.filter((path) => existsSync(path)).map(quote);
    if (saved.length === 0) return;
    const what = `data whose image was lost at a restart is saved in ${saved.join(', ')}`;
    throw new SdbcError('EIO', `${what}; run sdbc recover on that image`);
  }

  private async openDisks(): Promise<void> {
    // In order, which gives the descriptors; and all before any attach, so that a typo costs nothing.
    for (const image of this.start.config.images) await this.volumes.add(image);
    const outcomes = await Promise.allSettled(this.volumes.all().map((volume) => this.volumes.attachIfOurs(volume)));
    for (const outcome of outcomes) {
      if (outcome.status === 'rejected') throw outcome.reason;
      if (outcome.value) this.reporter.notice(`not attached here: ${outcome.value.message}`);
    }
  }

  /** One disk that is slow to attach does not keep the others waiting. */
  private async restoreDisks({ volumes, lastSerial }: Settings): Promise<void> {
    this.volumes.lastSerial = lastSerial;
    const restore = (volume: VolumeSnapshot): Promise<void> =>
      this.volumes.restore(volume).catch((error) => {
        this.reporter.warn(`${quote(volume.name)} could not be attached again: ${messageOf(error)}`);
      });
    this.restoring = Promise.all(volumes.map(restore)).then(async () => {
      this.savedFiles.push(...this.node.recovery.saveUnattachedInheritance());
      await this.storage.releaseAllBut(this.volumes.all().flatMap(({ disk }) => (disk.io ? [disk.storage.path] : [])));
      await this.record();
    });
    await Promise.race([this.restoring, sleep(systemClock, RESTORE_PATIENCE_MS)]);
  }
}
