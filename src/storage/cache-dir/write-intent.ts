// Which segments may differ from the image after a crash. A segment is in the stored map before the image is written
// there, and leaves it only when both the image and the segment's file are durable.
import type { Clock } from '../../os/clock.js';
import { IntentMap, SEGMENT_BYTES } from './format.js';

export interface Region {
  readonly index: number;
  /** Counts the writes that have begun or ended. */
  changes: number;
  writes: number;
  isUnsynced: boolean;
  /** The image may have dropped a write, and yet show it for a while. It stays so until the next attach. */
  isDoubtful: boolean;
  isStored: boolean;
  changedMs: number;
}

const isAtRest = ({ writes, isUnsynced, isDoubtful }: Region): boolean => writes === 0 && !isUnsynced && !isDoubtful;

export class WriteIntent {
  private readonly regions = new Map<number, Region>();

  constructor(
    private readonly clock: Clock,
    /** What an earlier writer left, until the image has been synced. */
    public inherited: IntentMap | undefined,
  ) {}

  /** Whether time alone will let one go. */
  get maySettle(): boolean {
    for (const region of this.regions.values()) if (isAtRest(region)) return true;
    return false;
  }

  mayFill(index: number): boolean {
    return !this.regions.get(index)?.isDoubtful && !this.inherited?.has(index);
  }

  /** The write may go on once all that it returns `isStored`. */
  beginWrite(offsetBytes: number, lengthBytes: number): Region[] {
    const touched = [];
    for (
      let index = Math.floor(offsetBytes / SEGMENT_BYTES);
      index * SEGMENT_BYTES < offsetBytes + lengthBytes;
      index++
    ) {
      const region = this.regions.get(index) ?? this.add(index);
      region.changes++;
      region.writes++;
      touched.push(region);
    }
    return touched;
  }

  endWrite(touched: readonly Region[], isDurable: boolean): void {
    for (const region of touched) {
      region.changes++;
      region.writes--;
      region.isUnsynced ||= !isDurable;
      region.changedMs = this.clock.nowMs();
    }
  }

  /** Before a sync of the image. Call what it returns if that succeeds. */
  beginSync(): () => void {
    const stillUnchanged = this.watch(({ isUnsynced }) => isUnsynced);
    return () => stillUnchanged().forEach((region) => (region.isUnsynced = false));
  }

  /** After a write or a sync has failed. Returns the segments that have become doubtful. */
  noteFailure(): number[] {
    const affected = [...this.regions.values()].filter((it) => !it.isDoubtful && (it.isUnsynced || it.writes > 0));
    for (const region of affected) region.isDoubtful = true;
    return affected.map(({ index }) => index);
  }

  /** Lets go of those that have been at rest for that long. Resolves to whether there were any. */
  async settle(restMs: number, makeDurable: (indexes: Set<number>) => Promise<void>): Promise<boolean> {
    const sinceMs = this.clock.nowMs() - restMs;
    const stillUnchanged = this.watch((it) => isAtRest(it) && it.changedMs <= sinceMs);
    const indexes = new Set(stillUnchanged().map(({ index }) => index));
    if (indexes.size === 0) return false;
    await makeDurable(indexes);
    for (const { index } of stillUnchanged()) this.regions.delete(index);
    return true;
  }

  /** One call at a time. */
  async store(write: (map: IntentMap) => Promise<void>): Promise<void> {
    const map = new IntentMap(this.inherited?.bits.slice());
    const covered = [...this.regions.values()];
    for (const { index } of covered) map.add(index);
    await write(map);
    for (const region of covered) region.isStored = true;
  }

  private add(index: number): Region {
    const region = {
      index,
      changes: 0,
      writes: 0,
      isUnsynced: false,
      isDoubtful: false,
      isStored: false,
      changedMs: 0,
    };
    this.regions.set(index, region);
    return region;
  }

  private watch(isChosen: (region: Region) => boolean): () => Region[] {
    const chosen = [...this.regions.values()].filter(isChosen).map((region) => [region, region.changes] as const);
    return () => chosen.filter(([region, changes]) => region.changes === changes).map(([region]) => region);
  }
}
