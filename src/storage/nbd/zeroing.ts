// Makes ranges read as zeros without making the export grow.
//
// Many servers zero by writing, and some call their holes data. So until a server has shown that it punches holes, only
// the blocks that hold something else are zeroed: block status rules out what it can, and the rest is read.
import { codeOf } from '../../os/errors.js';
import { zeroBytes } from '../../scsi/provisioning.js';
import type { MediumLimits } from '../../hba/medium.js';
import { PAGE_BYTES } from '../loss.js';
import { ConnectionLost, type Connection } from './connection.js';
import { Cmd, CmdFlag, ExportFlag } from './protocol.js';

/** Up to this, asking for holes first would cost more than it could save. */
const SMALL_BYTES = 2 ** 20;

type Range = readonly [from: number, to: number];

/** What it learns holds for one connection. */
export class Zeroing {
  /** Whether the server has made a fast zero; undefined until it has been asked for one. */
  private isFast: boolean | undefined;
  /** The finest alignment at which zeroing has left a hole, and the coarsest at which it has not. */
  private punchedAt = Infinity;
  private filledAt = 0;
  /** A zeroing that may show which of the two the server does. */
  private lesson: Promise<void> | undefined;
  private lessonsLeft = 4;

  constructor(
    private readonly connection: Connection,
    private readonly limits: MediumLimits,
  ) {}

  async zero(from: number, to: number): Promise<void> {
    let mayBeFast = this.connection.offers(ExportFlag.FAST_ZERO) && this.connection.offers(ExportFlag.WRITE_ZEROES);
    if (to - from <= SMALL_BYTES) {
      if (this.punches([from, to])) return this.change(Cmd.WRITE_ZEROES, [from, to]);
      if (this.isFast && (await this.tryFast([from, to]))) return;
      mayBeFast &&= this.isFast === undefined;
    }
    while (from < to) {
      const { mapped, end } = await this.runIn([from, to]);
      if (mapped) {
        if (this.punches([from, to])) return this.change(Cmd.WRITE_ZEROES, [from, to]);
        if (mayBeFast && (await this.tryFast([from, to]))) return;
        mayBeFast = false;
        // Ranges that come together should not all be read to learn the same thing.
        if (this.lesson) {
          await this.lesson;
          continue;
        }
        await (this.punchedAt < Infinity ? this.clear([[from, end]]) : this.learnFrom([from, end]));
      }
      from = end;
    }
  }

  private learnFrom(range: Range): Promise<void> {
    const clearing = this.clearWhatIsNotZero(range);
    if (this.filledAt === 0 && this.lessonsLeft-- > 0) {
      this.lesson = clearing.catch(() => {}).then(() => (this.lesson = undefined));
    }
    return clearing;
  }

  private punches(range: Range): boolean {
    return alignmentOf(range) >= this.punchedAt;
  }

  private async tryFast(range: Range): Promise<boolean> {
    try {
      await this.change(Cmd.WRITE_ZEROES, range, CmdFlag.FAST_ZERO);
      return (this.isFast = true);
    } catch (error) {
      if (codeOf(error) !== 'ENOTSUP') throw error;
      this.isFast ??= false;
      return false;
    }
  }

  /** The first run, in whole sectors. One that is partly data is data, as is all that the server cannot tell about. */
  private async runIn([from, to]: Range): Promise<{ mapped: boolean; end: number }> {
    const { sectorBytes } = this.limits;
    const run = await this.connection.status(from, to - from).catch(unlessLost);
    if (!run || run.lengthBytes >= to - from) return { mapped: run?.mapped ?? true, end: to };
    const mapped = run.mapped || run.lengthBytes < sectorBytes;
    const sectors = (mapped ? Math.ceil : Math.floor)(run.lengthBytes / sectorBytes);
    return { mapped, end: Math.min(to, from + sectors * sectorBytes) };
  }

  private async clearWhatIsNotZero([from, to]: Range): Promise<void> {
    const memory = Buffer.allocUnsafe(Math.min(to - from, this.limits.maxTransferBytes));
    const blockBytes = Math.max(PAGE_BYTES, this.limits.sectorBytes);
    for (let at = from; at < to; at += memory.length) {
      const data = memory.subarray(0, to - at);
      const command = { type: Cmd.READ, flags: 0, offsetBytes: at, lengthBytes: data.length };
      // Zeroing is a way to mend what cannot be read.
      const isRead = await this.connection.run(command, [data]).catch(unlessLost);
      await this.clear(isRead ? filledRanges(data, at, blockBytes) : [[at, at + data.length]]);
    }
  }

  /** The ranges hold data. */
  private async clear(ranges: readonly Range[]): Promise<void> {
    if (ranges.length === 0) return;
    if (!this.connection.offers(ExportFlag.WRITE_ZEROES)) {
      return allEnded(ranges.map((range) => this.trimOrWrite(range)));
    }
    await allEnded(ranges.map((range) => this.change(Cmd.WRITE_ZEROES, range)));
    const alignment = alignmentOf(ranges[0]);
    if (alignment <= this.filledAt || alignment >= this.punchedAt) return;
    if (await this.isHole(ranges[0])) this.punchedAt = Math.min(this.punchedAt, alignment);
    else this.filledAt = Math.max(this.filledAt, alignment);
  }

  private async trimOrWrite(range: Range): Promise<void> {
    const { connection } = this;
    // A trim promises nothing about what is read afterwards, so it counts only where block status confirms it.
    if (connection.offers(ExportFlag.TRIM) && connection.facts.allocationContext !== undefined) {
      await this.change(Cmd.TRIM, range);
      if (await this.isHole(range)) return;
    }
    const [from, to] = range;
    const command = { type: Cmd.WRITE, flags: connection.changeFlags(false), offsetBytes: from };
    await connection.run({ ...command, lengthBytes: to - from }, [zeroBytes(to - from)]);
  }

  private async isHole(range: Range): Promise<boolean> {
    const { mapped, end } = await this.runIn(range);
    return !mapped && end === range[1];
  }

  private async change(type: number, [from, to]: Range, flags = 0): Promise<void> {
    flags |= this.connection.changeFlags(false);
    await this.connection.run({ type, flags, offsetBytes: from, lengthBytes: to - from });
  }
}

/** Fails only when no change is under way any more. */
async function allEnded(changes: Promise<void>[]): Promise<void> {
  await Promise.allSettled(changes);
  await Promise.all(changes);
}

function unlessLost(error: unknown): undefined {
  if (error instanceof ConnectionLost) throw error;
  return undefined;
}

/** The greatest power of two that divides both ends. */
function alignmentOf([from, to]: Range): number {
  let bytes = 1;
  while (from % (2 * bytes) === 0 && to % (2 * bytes) === 0) bytes *= 2;
  return bytes;
}

/** The runs of blocks that are not all zeros, in `data` that was read at `offsetBytes`. */
function filledRanges(data: Buffer, offsetBytes: number, blockBytes: number): Range[] {
  const ranges: [number, number][] = [];
  const end = offsetBytes + data.length;
  const blank = zeroBytes(blockBytes);
  for (let from = offsetBytes, to; from < end; from = to) {
    to = Math.min(end, from - (from % blockBytes) + blockBytes);
    if (data.compare(blank, 0, to - from, from - offsetBytes, to - offsetBytes) === 0) continue;
    const last = ranges.at(-1);
    if (last?.[1] === from) last[1] = to;
    else ranges.push([from, to]);
  }
  return ranges;
}
