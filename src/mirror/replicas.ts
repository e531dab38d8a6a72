// This node's copies of the peer's dirty data. Frames come in the order of the peer's own changes, so a replica is
// exactly what was dirty there at some instant, and never more than the peer may have dirty.
import { FBA_BYTES } from '../scsi/block-device.js';
import { afterRun, BLOCK_BYTES, maskBytes, runLength, runStart, type DirtyData, type FbaRange } from '../sd/blocks.js';
import { unionOf } from '../sd/ranges.js';
import { BLOCK_HEADER_BYTES, Frame, isCount, malformed, UNZERO_BYTES, ZERO_BYTES } from './frames.js';

const CHUNK_PAGES = 256;
/** Without a PUT's data. */
const BODY_BYTES: Readonly<Partial<Record<number, number>>> = {
  [Frame.BEGIN]: 18,
  [Frame.READY]: 2,
  [Frame.PUT]: BLOCK_HEADER_BYTES,
  [Frame.DROP]: BLOCK_HEADER_BYTES,
  [Frame.ZERO]: ZERO_BYTES,
  [Frame.UNZERO]: UNZERO_BYTES,
};

/** Pages that are allocated on first need, up to a limit, and reused. */
class Pages {
  private readonly chunks: Buffer[] = [];
  private readonly freePages: number[] = [];

  constructor(private readonly limit: number) {}

  take(): number {
    if (this.freePages.length === 0) {
      const first = this.chunks.length * CHUNK_PAGES;
      if (first >= this.limit) throw malformed('more dirty data than this node holds; give both the same --cache-size');
      this.chunks.push(Buffer.allocUnsafeSlow(CHUNK_PAGES * BLOCK_BYTES));
      for (let page = first + CHUNK_PAGES - 1; page >= first; page--) this.freePages.push(page);
    }
    return this.freePages.pop() as number;
  }

  free(page: number): void {
    this.freePages.push(page);
  }

  bytesOf(page: number): Buffer {
    const at = (page % CHUNK_PAGES) * BLOCK_BYTES;
    return this.chunks[Math.floor(page / CHUNK_PAGES)].subarray(at, at + BLOCK_BYTES);
  }
}

export class Replica {
  /** For each block, its page × 256 + its mask. */
  private readonly held = new Map<number, number>();
  /** By the number of their record. */
  readonly zeros = new Map<number, FbaRange>();
  /** The file that has a copy, once a takeover has been refused. */
  savedPath: string | undefined;

  constructor(
    private readonly pages: Pages,
    readonly id: number,
    readonly generation: number,
  ) {}

  put(block: number, mask: number, data: Buffer): void {
    const held = this.held.get(block) ?? this.pages.take() * 256;
    const bytes = this.pages.bytesOf(Math.floor(held / 256));
    for (let rest = mask, at = 0; rest !== 0; rest = afterRun(rest)) {
      at += data.copy(bytes, runStart(rest) * FBA_BYTES, at, at + runLength(rest) * FBA_BYTES);
    }
    this.held.set(block, held + (mask & ~(held % 256)));
  }

  drop(block: number, mask: number): void {
    const held = this.held.get(block);
    if (held === undefined) return;
    const rest = held - (mask & (held % 256));
    if (rest % 256 !== 0) return void this.held.set(block, rest);
    this.held.delete(block);
    this.pages.free(rest / 256);
  }

  /** The blocks are copies, since a write of them that times out may read them at any later time. */
  data(): DirtyData {
    const blocks = [...this.held]
      .map(([block, held]) => ({
        block,
        mask: held % 256,
        data: Buffer.from(this.pages.bytesOf(Math.floor(held / 256))),
      }))
      .sort((a, b) => a.block - b.block);
    return { blocks, zeros: unionOf([...this.zeros.values()]) };
  }

  free(): void {
    for (const held of this.held.values()) this.pages.free(Math.floor(held / 256));
    this.held.clear();
    this.zeros.clear();
  }
}

export class Replicas {
  private readonly pages: Pages;
  /** The complete ones, by disk id. They outlive the link. */
  private readonly complete = new Map<number, Replica>();
  /** Those that the present link is changing, by the peer's descriptor. */
  private readonly incoming = new Map<number, Replica>();

  constructor(replicaBlocks: number) {
    // A replica stays until the one that replaces it is complete.
    this.pages = new Pages(2 * replicaBlocks);
  }

  generationOf(id: number): number {
    return this.complete.get(id)?.generation ?? 0;
  }

  peek(id: number): Replica | undefined {
    return this.complete.get(id);
  }

  /** The caller frees it, or gives it back. */
  take(id: number): Replica | undefined {
    const replica = this.complete.get(id);
    this.complete.delete(id);
    for (const [cd, incoming] of this.incoming) if (incoming === replica) this.incoming.delete(cd);
    return replica;
  }

  giveBack(replica: Replica): void {
    if (!this.complete.has(replica.id)) this.complete.set(replica.id, replica);
  }

  linkLost(): void {
    for (const cd of this.incoming.keys()) this.abandon(cd);
  }

  /** Returns the disk's id if this frame completes a replica. */
  receive(type: number, body: Buffer): number | void {
    const dataBytes = type === Frame.PUT ? maskBytes(body[2] ?? 0) : 0;
    if (body.length - dataBytes !== BODY_BYTES[type]) throw malformed('an unknown frame');
    const cd = body.readUInt16LE();
    if (type === Frame.BEGIN) {
      this.abandon(cd);
      return void this.incoming.set(cd, new Replica(this.pages, body.readDoubleLE(2), body.readDoubleLE(10)));
    }
    const replica = this.incoming.get(cd);
    if (!replica) throw malformed('data for a disk that it has not begun');
    if (type === Frame.READY) {
      if (this.complete.get(replica.id) !== replica) this.take(replica.id)?.free();
      this.complete.set(replica.id, replica);
      return replica.id;
    }
    if (type === Frame.UNZERO) return void replica.zeros.delete(body.readUInt16LE(2));
    if (type === Frame.ZERO) {
      const [fba, lengthFbas] = [body.readDoubleLE(4), body.readDoubleLE(12)];
      if (!isCount(fba) || !isCount(lengthFbas) || lengthFbas === 0) throw malformed('a bad range');
      return void replica.zeros.set(body.readUInt16LE(2), { fba, lengthFbas });
    }
    const block = body.readDoubleLE(3);
    if (!isCount(block) || body[2] === 0) throw malformed('a bad block');
    if (type === Frame.PUT) replica.put(block, body[2], body.subarray(BLOCK_HEADER_BYTES));
    else replica.drop(block, body[2]);
  }

  private abandon(cd: number): void {
    const replica = this.incoming.get(cd);
    this.incoming.delete(cd);
    if (replica && this.complete.get(replica.id) !== replica) replica.free();
  }
}
