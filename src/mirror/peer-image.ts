import { quote, SdbcError } from '../os/errors.js';
import { leastSizeFor } from '../recovery/replay.js';
import type { DirtyData } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { mayBeSameImage } from '../storage/identity.js';
import type { StorageInfo } from '../storage/storage.js';
import type { GenerationRecord } from './record.js';

/** What this node knows of the image that its peer owns, so that it takes over no other, and no lesser one. */
export class PeerImage {
  /** As it was here when the peer was first seen with its hold. `holdId` follows this node's own tries at a takeover. */
  private seen: { holdId: number; readonly info: StorageInfo; wasTried: boolean } | undefined;

  constructor(
    private readonly disk: Disk,
    private readonly recordPath: string,
  ) {}

  /** As the peer had it, as far as this node knows. */
  get info(): StorageInfo {
    return this.seen?.info ?? this.disk.info;
  }

  /** The peer says that it owns the disk. */
  async note({ holdId }: GenerationRecord): Promise<void> {
    if (holdId === this.seen?.holdId) return;
    const { storage } = this.disk;
    this.seen = { holdId, info: await storage.describe(), wasTried: false };
    // A connection kept from that look could keep the peer from its server.
    void storage.close?.();
  }

  /** This node has taken the record, which was `former` until then. */
  follow(former: GenerationRecord, { holdId }: GenerationRecord): void {
    this.seen = this.seen && this.isBinding(former) ? { ...this.seen, holdId, wasTried: true } : undefined;
  }

  /** This node has the disk. */
  forget(): void {
    this.seen = undefined;
  }

  /** Another image's lock says nothing of the peer, and the peer's data does not belong on it. */
  async refusalIfReplaced(record: GenerationRecord): Promise<SdbcError | undefined> {
    if (!this.isBinding(record) || mayBeSameImage(this.info, await this.disk.storage.describe())) return undefined;
    const cure = `put the old one back; to give up its writes, delete ${quote(this.recordPath)}`;
    return new SdbcError('ESTALE', `${this.disk.label} has been replaced since the peer attached it; ${cure}`);
  }

  /** After `follow`. The peer may have grown the image, which only its data shows. */
  hasShrunkTo(sizeBytes: number, { blocks, zeros }: DirtyData): boolean {
    return sizeBytes < Math.max(this.seen?.info.sizeBytes ?? 0, leastSizeFor(blocks, zeros));
  }

  /** Not once the peer has let go in good order, or someone else has had the disk. */
  private isBinding({ holdId, holder, dirtyAt }: GenerationRecord): boolean {
    return holdId === this.seen?.holdId && (this.seen.wasTried || (holder ?? dirtyAt) !== null);
  }
}
