// Witnesses are a few blocks whose checksums show that an image still has its content. A checksum is known only while
// no doing of ours can change its block: it is forgotten before a write begins, and read again once that is durable.
import { crc32 } from 'node:zlib';
import { WITNESS_COUNT, type Entry } from '../cache/store/entry.js';
import type { BlockDevice } from '../scsi/block-device.js';
import { BLOCK_BYTES, BLOCK_FBAS } from '../sd/blocks.js';
import type { BlockReader } from '../storage/storage.js';
import { checkSamples } from './recent-writes.js';

const UNKNOWN = 0;
export const BLANK = checksumOf(new Uint8Array(BLOCK_BYTES));

function checksumOf(data: Uint8Array): number {
  return crc32(data) || 1;
}

/** The first blocks, where partition tables and superblocks are, and others spread up to the last. */
export function witnessBlocks(sizeBytes: number): number[] {
  const blockCount = Math.floor(sizeBytes / BLOCK_BYTES);
  const half = WITNESS_COUNT / 2;
  return Array.from({ length: Math.min(WITNESS_COUNT, blockCount) }, (_, index) =>
    index < half || blockCount < WITNESS_COUNT ? index : Math.floor(((blockCount - 1) * (index - half + 1)) / half),
  );
}

/** `blocks` are in order, and neighbours are read together. One that cannot be read gives UNKNOWN. */
async function readChecksums(device: BlockDevice, blocks: readonly number[]): Promise<number[]> {
  const runs: number[][] = [];
  blocks.forEach((block, at) =>
    blocks[at - 1] === block - 1 ? runs[runs.length - 1].push(block) : runs.push([block]),
  );
  const readRun = async (run: number[]): Promise<number[]> => {
    const data = new Uint8Array(run.length * BLOCK_BYTES);
    try {
      await device.read(run[0] * BLOCK_FBAS, [data]);
    } catch {
      return run.map(() => UNKNOWN);
    }
    return run.map((_, at) => checksumOf(data.subarray(at * BLOCK_BYTES, (at + 1) * BLOCK_BYTES)));
  };
  return (await Promise.all(runs.map(readRun))).flat();
}

/** Holds an entry's witnesses and samples against an image that nobody is writing. */
export async function checkWitnesses(entry: Entry, device: BlockDevice): Promise<'agree' | 'differ' | 'unreadable'> {
  const known = witnessBlocks(entry.read().sizeBytes)
    .map((block, index) => ({ block, checksum: entry.witnesses[index] }))
    .filter(({ checksum }) => checksum !== UNKNOWN);
  const blocks = known.map(({ block }) => block);
  const [found, samples] = await Promise.all([readChecksums(device, blocks), checkSamples(entry, device)]);
  if (known.some(({ checksum }, at) => found[at] !== UNKNOWN && found[at] !== checksum)) return 'differ';
  return samples === 'agree' && found.includes(UNKNOWN) ? 'unreadable' : samples;
}

interface Sighting {
  readonly known: number;
  readonly found: number;
}

export class Witness {
  checksum = UNKNOWN;
  /** Counts the writes to it that have begun or ended. */
  version = 0;
  writes = 0;
  isUnsynced = false;
  /** A write of it may have been dropped, so what is read proves nothing until the cache has written all again. */
  isDoubtful = false;
  isBeingRead = false;

  constructor(readonly block: number) {}
}

/** The witnesses of one attached disk, and the entries that hold their checksums. */
export class Witnesses {
  private readonly all: Witness[] = [];
  /** An entry's witnesses lie where the size in its text puts them. */
  private readonly entries = new Map<Entry, Witness[]>();

  constructor(
    private readonly device: BlockDevice,
    sizeBytes: number,
  ) {
    this.witnessesFor(sizeBytes);
  }

  /** With `isTrue`, what the entry knows holds for the image as it is; otherwise that is overwritten. */
  add(entry: Entry, isTrue: boolean): void {
    const witnesses = this.witnessesFor(entry.read().sizeBytes);
    this.entries.set(entry, witnesses);
    witnesses.forEach((witness, index) => {
      if (isTrue && witness.version === 0) witness.checksum ||= entry.witnesses[index];
    });
    this.publish();
  }

  remove(entry: Entry): void {
    this.entries.delete(entry);
  }

  /** An earlier server may have left unsynced writes on any that are unknown. */
  doubtUnknown(): void {
    for (const witness of this.all) if (witness.checksum === UNKNOWN) witness.isUnsynced = witness.isDoubtful = true;
  }

  /** Before a write of these blocks. What it returns goes to `endWrite`. */
  beginWrite(firstBlock: number, lastBlock: number): Witness[] {
    const touched = this.all.filter(({ block }) => block >= firstBlock && block <= lastBlock);
    for (const witness of touched) {
      witness.checksum = UNKNOWN;
      witness.version++;
      witness.writes++;
    }
    if (touched.length > 0) this.publish();
    return touched;
  }

  endWrite(touched: readonly Witness[], isDurable: boolean): void {
    for (const witness of touched) {
      witness.version++;
      witness.writes--;
      witness.isUnsynced ||= !isDurable;
    }
  }

  /** Before a sync. Call what it returns if that succeeds. */
  beginSync(): () => void {
    const covered = this.all.filter(({ isUnsynced }) => isUnsynced).map((each) => [each, each.version] as const);
    return () => {
      for (const [witness, version] of covered) if (witness.version === version) witness.isUnsynced = false;
    };
  }

  noteFailure(): void {
    for (const witness of this.all) witness.isDoubtful ||= witness.isUnsynced || witness.writes > 0;
  }

  /** Reads those that are unknown and at rest. `isClean` says that the cache has nothing to write. */
  async renew(isClean: boolean): Promise<void> {
    const isAtRest = (each: Witness): boolean => each.writes === 0 && !each.isUnsynced && (isClean || !each.isDoubtful);
    const due = this.all.filter((each) => each.checksum === UNKNOWN && !each.isBeingRead && isAtRest(each));
    if (due.length === 0) return;
    const versions = due.map(({ version }) => version);
    for (const witness of due) witness.isBeingRead = true;
    const checksums = await readChecksums(
      this.device,
      due.map(({ block }) => block),
    );
    due.forEach((witness, at) => {
      witness.isBeingRead = false;
      if (witness.version !== versions[at]) return;
      witness.checksum = checksums[at];
      witness.isDoubtful = false;
    });
    this.publish();
  }

  /** The checksums that were known and that we have not outdated meanwhile, beside those that `read` finds. */
  async compare(read: BlockReader): Promise<Sighting[]> {
    const readOne = async (witness: Witness): Promise<Sighting & { isCurrent: () => boolean }> => {
      const { block, checksum: known, version } = witness;
      const data = new Uint8Array(BLOCK_BYTES);
      await read(block, data);
      return { known, found: checksumOf(data), isCurrent: () => witness.version === version };
    };
    const results = await Promise.all(this.all.filter(({ checksum }) => checksum !== UNKNOWN).map(readOne));
    return results.filter(({ isCurrent }) => isCurrent());
  }

  private witnessesFor(sizeBytes: number): Witness[] {
    const byBlock = new Map(this.all.map((witness) => [witness.block, witness]));
    const witnesses = witnessBlocks(sizeBytes).map((block) => byBlock.get(block) ?? new Witness(block));
    this.all.push(...witnesses.filter(({ block }) => !byBlock.has(block)));
    this.all.sort((a, b) => a.block - b.block);
    return witnesses;
  }

  private publish(): void {
    for (const [entry, witnesses] of this.entries) {
      for (let index = 0; index < witnesses.length; index++) entry.witnesses[index] = witnesses[index].checksum;
    }
  }
}
