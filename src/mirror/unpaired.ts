import type { Entry } from '../cache/safe/entry.js';
import type { Approach, Claim, Ownership } from '../cache/safe/ownership.js';
import { SdbcError } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import { recordFileFor, type RecordPlaces } from './record.js';
import { isSuperseded, Tenure } from './tenure.js';

/** No node of a pair has this name. */
const NODE = 'unpaired';

/** For a node without a peer. If a pair left the disk in mid-use, its copies must be honoured first and then voided. */
export class Unpaired implements Ownership {
  private readonly lockedOutTenures = new WeakMap<Disk, number | undefined>();

  constructor(
    private readonly places: RecordPlaces,
    private readonly abandonsPeer = false,
  ) {}

  async approach(disk: Disk): Promise<Approach> {
    // A record that cannot be read is the claim's to report.
    const record = await recordFileFor(disk.info, this.places)
      .read()
      .catch(() => undefined);
    this.lockedOutTenures.set(disk, record?.tenure);
    return {};
  }

  async claim(disk: Disk, entries: readonly Entry[], discardCommand: string): Promise<Claim | undefined> {
    const file = recordFileFor(disk.info, this.places);
    const record = await file.read();
    if (!record) return undefined;
    const inUse = record.holder !== null || record.dirtyAt !== null;
    const lockedOutTenure = this.lockedOutTenures.get(disk);
    const claimant = { node: NODE, entries, lockedOutTenure, abandonsPeer: this.abandonsPeer, discardCommand };
    let tenure = inUse ? await Tenure.claim(file, disk, claimant) : undefined;
    return {
      replica: undefined,
      supersedes: (entry) => isSuperseded(entry, tenure?.record ?? record),
      async caughtUp() {
        await tenure?.renew();
        await tenure?.release();
        tenure = undefined;
      },
      begin() {
        // Pinned here, the data could reach the disk and be overwritten while the pair's copies still count.
        if (tenure) throw new SdbcError('EIO', `${disk.label} does not take the data that its pair left; mend it`);
      },
      isMirrored: () => Promise.resolve(false),
      leaveDirty: () => {},
      end: () => Promise.resolve(),
      release: async () => tenure?.release(),
    };
  }
}
