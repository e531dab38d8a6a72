import { toSdbcError, type SdbcError } from '../os/errors.js';
import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import { SegmentCursor } from '../scsi/segments.js';
import { BLOCK_FBAS, blockOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { endOf, spanIn } from '../sd/ranges.js';
import { forEachConcurrently, TransferBuilder, type Transfer } from '../sd/transfers.js';
import { zeroInSteps } from '../sd/zeroing.js';
import { isRemote } from '../storage/kinds.js';
import type { Arena } from './arena.js';
import { NO_SLOT, type Slot } from './block-table.js';
import type { DirtySet } from './dirty-set.js';
import type { Zero } from './zero-set.js';

const MAX_PASS_BLOCKS = 4096;
const MAX_TRANSFER_FBAS = 2048;
const CONCURRENT_WRITES = 64;
/** A refused transfer is tried in halves, so that one bad block does not pin its neighbours. This bounds the cost. */
const MAX_SPLITS = 32;
/** A server may flush for each forced write, so more than a few cost more than the trip that they save. */
const MAX_FORCED_REMOTELY = 16;

/** One batch of write-back: the zeroed ranges, and the oldest dirty blocks and their dirty neighbours, merged. */
export class Pass {
  readonly number: number;
  readonly zeros: readonly Zero[];
  /** In order. */
  readonly blocks: Float64Array;
  /** Those of `blocks` as the pass began. A slot whose block is zeroed meanwhile may go to another. */
  readonly slots: Slot[] = [];
  /** With this pass, everything up to this ticket has had its turn. */
  readonly coveredTicket: number;
  readonly beganMs: number;
  readonly isFull: boolean;
  /** The slots and ranges that failed, and one of the reasons. */
  readonly refused = new Set<Slot | Zero>();
  error: SdbcError | undefined;
  /** Whether the writes were durable by themselves. */
  forced = false;
  /** Whether the disk stopped answering. The rest of the pass is then not tried. */
  hung = false;

  private splitsLeft = MAX_SPLITS;
  private readonly pages: number[] = [];
  private readonly transfers: Transfer[];

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly dirty: DirtySet,
  ) {
    const { table, pool } = arena;
    const most = Math.min(MAX_PASS_BLOCKS, arena.space.capacity >> 3);
    this.beganMs = disk.node.clock.nowMs();
    this.number = ++arena.passCount;
    this.zeros = dirty.zeros.take();
    this.blocks = this.takeBlocks(most);
    this.isFull = this.blocks.length === most;
    this.coveredTicket = dirty.takenTicket;
    const builder = new TransferBuilder(arena.memory, MAX_TRANSFER_FBAS);
    for (const block of this.blocks) {
      const slot = table.find(disk.cd, block);
      const page = table.page[slot];
      this.slots.push(slot);
      this.pages.push(page);
      pool.lend(page);
      builder.add(block, table.dirty[slot], page);
    }
    this.transfers = builder.finish();
  }

  get isAllRefused(): boolean {
    return this.refused.size === this.slots.length + this.zeros.length;
  }

  /** With `mayForce`, a small pass is made durable at once, which saves a second trip to the disk. */
  async write(device: BlockDevice, mayForce: boolean, onProgress: () => void): Promise<void> {
    this.forced = mayForce && this.isWorthForcing();
    const zero = async (range: Zero): Promise<void> => {
      if (this.hung) return void this.refused.add(range);
      await zeroInSteps(device, range, this.disk.node.clock, onProgress).catch((error) => {
        this.refused.add(range);
        this.noteError(toSdbcError(error));
      });
    };
    const attempt = async (transfer: Transfer): Promise<void> => {
      if (this.hung) return void this.refuse(transfer);
      try {
        await device.write(transfer.fba, transfer.segments, this.forced);
        this.disk.stats.diskWriteBytes += transfer.lengthFbas * FBA_BYTES;
        onProgress();
      } catch (cause) {
        const error = toSdbcError(cause);
        const halves = error.code === 'EIO' && this.splitsLeft > 0 ? halvesOf(transfer) : undefined;
        if (halves) {
          this.splitsLeft--;
          for (const half of halves) await attempt(half);
          return;
        }
        this.arena.protectFrom(error, this.refuse(transfer));
        this.noteError(error);
      }
    };
    const later = new Set(this.transfers.filter((transfer) => this.followsZeros(transfer)));
    const first = [...this.zeros, ...this.transfers.filter((transfer) => !later.has(transfer))];
    await forEachConcurrently(first, CONCURRENT_WRITES, (step) => ('segments' in step ? attempt(step) : zero(step)));
    if (later.size > 0) await forEachConcurrently([...later], CONCURRENT_WRITES, attempt);
    for (const page of this.pages) this.arena.pool.endLoan(page);
  }

  /** On a local disk, and in a write log, each forced write costs as much as one sync of them all. */
  private isWorthForcing(): boolean {
    const { disk, transfers } = this;
    if (this.zeros.length > 0) return false;
    if (transfers.length === 1) return true;
    return transfers.length <= MAX_FORCED_REMOTELY && !this.isFull && !disk.writeLog && isRemote(disk.storage.path);
  }

  private followsZeros(transfer: Transfer): boolean {
    const [from, to] = spanIn(this.zeros, transfer.fba, endOf(transfer));
    return from < to;
  }

  private noteError(error: SdbcError): void {
    this.error = error;
    this.hung ||= error.code === 'ETIMEDOUT';
  }

  private takeBlocks(most: number): Float64Array {
    const { table } = this.arena;
    const blocks: number[] = [];
    const take = (block: number): boolean => {
      const slot = block < 0 || blocks.length === most ? NO_SLOT : table.find(this.disk.cd, block);
      if (slot === NO_SLOT || !this.dirty.isQueued(slot)) return false;
      this.dirty.take(slot, this.number);
      blocks.push(block);
      return true;
    };
    while (this.dirty.queue.length > 0 && blocks.length < most) {
      const oldest = table.block[this.dirty.queue.first];
      for (let block = oldest; take(block);) block++;
      for (let block = oldest - 1; take(block);) block--;
    }
    return Float64Array.from(blocks).sort();
  }

  /** Returns the transfer's pages. */
  private refuse({ fba, lengthFbas }: Transfer): number[] {
    const from = this.blocks.indexOf(blockOf(fba));
    const to = from + blockOf(fba + lengthFbas - 1) - blockOf(fba) + 1;
    for (const slot of this.slots.slice(from, to)) this.refused.add(slot);
    return this.pages.slice(from, to);
  }
}

/** Cut at the edge of a block; nothing for a transfer within one. */
function halvesOf({ fba, lengthFbas, segments }: Transfer): Transfer[] | undefined {
  const first = blockOf(fba);
  const last = blockOf(fba + lengthFbas - 1);
  if (first === last) return undefined;
  const middle = Math.ceil((first + last) / 2) * BLOCK_FBAS;
  const cursor = new SegmentCursor(segments);
  return [
    { fba, lengthFbas: middle - fba, segments: [...cursor.take((middle - fba) * FBA_BYTES)] },
    { fba: middle, lengthFbas: fba + lengthFbas - middle, segments: [...cursor.take(Infinity)] },
  ];
}
