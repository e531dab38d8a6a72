import type { Entry } from '../cache/store/entry.js';
import type { LockPolicy, OwnedDisk, Ownership } from '../recovery/ownership.js';
import { quote, SdbcError } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import type { StorageInfo } from '../storage/storage.js';
import { recordFileFor, type RecordPlaces } from './record.js';
import { isSuperseded, RecordHold } from './record-hold.js';

/** No node of a pair has this name. */
const NODE = 'unpaired';

/** For a node without a peer. If a pair left the disk in mid-use, its copies must be honoured first and then voided. */
export class Unpaired implements Ownership {
  private readonly lockedOutHoldIds = new WeakMap<Disk, number | undefined>();

  constructor(
    private readonly places: RecordPlaces,
    private readonly abandonsPeer = false,
  ) {}

  async lockPolicy(disk: Disk): Promise<LockPolicy> {
    // A record that cannot be read is reported by `acquire`.
    const record = await recordFileFor(disk.info, this.places)
      .read()
      .catch(() => undefined);
    this.lockedOutHoldIds.set(disk, record?.holdId);
    return {};
  }

  async acquire(disk: Disk, entries: readonly Entry[], discardCommand: string): Promise<OwnedDisk | undefined> {
    if (disk.info.base) await this.expectNoPairOn(disk.info.base);
    const file = recordFileFor(disk.info, this.places);
    const record = await file.read();
    if (!record) return undefined;
    const inUse = record.holder !== null || record.dirtyAt !== null;
    const lockedOutHoldId = this.lockedOutHoldIds.get(disk);
    const request = { node: NODE, entries, lockedOutHoldId, abandonsPeer: this.abandonsPeer, discardCommand };
    let hold = inUse ? await RecordHold.take(file, disk, request) : undefined;
    return {
      replica: undefined,
      supersedes: (entry) => isSuperseded(entry, hold?.record ?? record),
      async caughtUp() {
        await hold?.renew();
        await hold?.release();
        hold = undefined;
      },
      begin() {
        // Pinned here, the data could reach the disk and be overwritten while the pair's copies still count.
        if (hold) throw new SdbcError('EIO', `${disk.label} does not take the data that its pair left; mend it`);
      },
      isMirrored: () => Promise.resolve(false),
      leaveDirty: () => {},
      end: () => Promise.resolve(),
      release: async () => hold?.release(),
    };
  }

  /** An overlay would hide that its base lacks what the pair holds. */
  private async expectNoPairOn(base: StorageInfo): Promise<void> {
    const record = await recordFileFor(base, this.places).read();
    if (!record || (record.holder === null && record.dirtyAt === null)) return;
    const cure = 'unmount the pair, or run sdbc recover on it';
    throw new SdbcError('EBUSY', `${quote(base.location)} may lack writes that a pair holds; ${cure}`);
  }
}
