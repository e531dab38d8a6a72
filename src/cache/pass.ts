import { toSdbcError, type SdbcError } from '../os/errors.js';
import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import { SegmentCursor } from '../scsi/segments.js';
import { BLOCK_FBAS, blockOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { forEachConcurrently, TransferBuilder, type Transfer } from '../sd/transfers.js';
import type { Arena } from './arena.js';
import { NO_SLOT, type Slot } from './block-table.js';
import type { DirtySet } from './dirty-set.js';

const MAX_PASS_BLOCKS = 4096;
const MAX_TRANSFER_FBAS = 2048;
const CONCURRENT_WRITES = 64;
/** A refused transfer is tried in halves, so that one bad block does not pin its neighbours. This bounds the cost. */
const MAX_SPLITS = 32;

/** One batch of write-back: the oldest dirty blocks and their dirty neighbours, sorted and merged. */
export class Pass {
  /** In block order. */
  readonly slots: Slot[] = [];
  /** With this pass, everything up to this ticket has had its turn. */
  readonly coveredTicket: number;
  readonly beganMs: number;
  readonly isFull: boolean;
  /** The slots whose write failed, and one of the reasons. */
  readonly refused = new Set<Slot>();
  error: SdbcError | undefined;
  /** Whether the writes were durable by themselves. */
  forced = false;
  /** Whether the disk stopped answering. The rest of the pass is then not tried. */
  hung = false;

  private splitsLeft = MAX_SPLITS;
  private readonly blocks: Float64Array;
  private readonly pages: number[] = [];
  private readonly transfers: Transfer[];

  constructor(
    readonly number: number,
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly dirty: DirtySet,
  ) {
    const { table, pool } = arena;
    const most = Math.min(MAX_PASS_BLOCKS, arena.space.capacity >> 3);
    this.beganMs = disk.node.clock.nowMs();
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

  /** With `mayForce`, a lone transfer is made durable at once, which saves a second trip to the disk. */
  async write(device: BlockDevice, mayForce: boolean, onProgress: () => void): Promise<void> {
    this.forced = mayForce && this.transfers.length === 1;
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
        this.error = error;
        this.hung ||= error.code === 'ETIMEDOUT';
      }
    };
    await forEachConcurrently(this.transfers, CONCURRENT_WRITES, attempt);
    for (const page of this.pages) this.arena.pool.endLoan(page);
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
