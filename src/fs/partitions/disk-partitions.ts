// One disk's partitions, as they were last scanned.
//
// INVARIANT: a node id means the same bytes for as long as the mount lasts. Each partition has a serial number from
// the disks' series, and one that moves or changes its length gets a new one. So a handle that a scan did not know of,
// because an earlier server opened it, fails rather than reach other bytes.
import { messageOf, quote, SdbcError } from '../../os/errors.js';
import type { DiskFile } from '../disk-file.js';
import type { Alias, NodeId } from '../filesystem.js';
import { diskNode } from '../nodes.js';
import type { Entry, Table } from './entry.js';
import { PartitionFile } from './partition-file.js';
import { overlap, readTable } from './table.js';

const MAX_NAME_BYTES = 255;

export interface SavedPartition extends Entry {
  readonly serial: number;
}

/** What a restarted server is given. */
export interface SavedTable {
  readonly partitions: SavedPartition[];
  readonly problems: string[];
}

export interface Partition extends SavedPartition {
  readonly name: string;
  readonly file: PartitionFile;
}

/** The mount's part in a scan. */
export interface PartitionHost {
  newSerial(): number;
  isDiskName(name: string): boolean;
  /** Puts the files of `after` in the place of those of `before`. */
  replace(before: readonly Partition[], after: readonly Partition[]): void;
  dropPages(node: NodeId): Promise<void>;
  /** Resolves when a restarted server would know the mount as it is now. */
  record(): Promise<void>;
  warn(error: SdbcError): void;
}

export class DiskPartitions {
  all: readonly Partition[] = [];
  problems: string[] = [];
  /** Resolves when the scans that have been asked for are over, however they ended. */
  scanned: Promise<void> = Promise.resolve();
  private hasTable = false;
  private isResuming = false;
  private isForgotten = false;

  constructor(
    private readonly diskName: string,
    private readonly whole: DiskFile,
    private readonly host: PartitionHost,
  ) {}

  save(): SavedTable | undefined {
    const partitions = this.all.map((partition) => ({ ...entryOf(partition), serial: partition.serial }));
    return this.hasTable ? { partitions, problems: this.problems } : undefined;
  }

  restore({ partitions, problems }: SavedTable): void {
    const { resumption } = this.whole.disk.life;
    this.isResuming = resumption !== undefined && resumption.state !== 'peer';
    this.publish(
      partitions.map((saved) => this.partitionOf(saved, saved.serial)),
      problems,
    );
  }

  /** Others may have changed the table while the disk was away. A restart alone changes nothing. */
  attached(): void {
    const { isResuming } = this;
    this.isResuming = false;
    if (isResuming) return;
    const warn = (problem: string): void => this.host.warn(new SdbcError('EIO', `${quote(this.diskName)}: ${problem}`));
    this.scanned = this.rescan().then(
      () => this.problems.slice(0, 3).forEach(warn),
      (error) => {
        this.problems = [`the partitions were not scanned: ${messageOf(error)}`];
        warn(this.problems[0]);
      },
    );
  }

  detached(): void {
    this.isResuming = false;
  }

  /** The disk has been closed. */
  forget(): void {
    this.publish([], []);
    this.isForgotten = true;
  }

  /** Fails with EBUSY, and changes nothing, if a partition that is open would move or go. */
  rescan(): Promise<void> {
    const scan = this.scanned.then(() => this.scan());
    this.scanned = scan.catch(() => {});
    return scan;
  }

  /** For the disk's file and each partition's: the others that share bytes with it. */
  aliases(): [NodeId, Alias[]][] {
    const from = (originBytes: number, others: readonly Partition[]): Alias[] =>
      others.map(({ file, startBytes, lengthBytes }) => ({
        node: file.node,
        startBytes: startBytes - originBytes,
        lengthBytes,
      }));
    const ofPartitions = this.all.map((partition): [NodeId, Alias[]] => {
      const disk = { node: this.whole.node, startBytes: -partition.startBytes, lengthBytes: Infinity };
      const others = this.all.filter((other) => other !== partition && overlap(other, partition));
      return [partition.file.node, [disk, ...from(partition.startBytes, others)]];
    });
    return this.all.length === 0 ? [] : [[this.whole.node, from(0, this.all)], ...ofPartitions];
  }

  private async scan(): Promise<void> {
    const { host } = this;
    const { entries, problems } = await this.read();
    const found = entries.map((entry) => {
      const same = this.all.find((it) => isSamePlace(it, entry));
      return same ? { ...same, ...entry } : this.partitionOf(entry, host.newSerial());
    });
    const gone = this.all.filter(({ serial }) => !found.some((it) => it.serial === serial));
    const dropGone = (): Promise<unknown> => Promise.all(gone.map(({ file }) => host.dropPages(file.node)));
    this.expectClosed(gone);
    // First, so that pages changed through a mapping arrive while their partition is there.
    await dropGone();
    // No later server may give out a serial number that the kernel has seen.
    await host.record();
    if (this.isForgotten) return;
    this.expectClosed(gone);
    const named = found.filter(({ number, name }) => {
      const isLong = Buffer.byteLength(name) > MAX_NAME_BYTES;
      if (!isLong && !host.isDiskName(name)) return true;
      const why = isLong ? 'its name would be too long' : `a disk is named ${quote(name)}`;
      problems.push(`partition ${number} is left out, as ${why}; choose other names with NAME=PATH`);
      return false;
    });
    this.publish(named, problems);
    await host.record();
    await dropGone();
  }

  private read(): Promise<Table> {
    const { whole } = this;
    const { sectorBytes } = whole.disk.attachedDevice();
    const read = (offset: number, lengthBytes: number): Promise<Buffer> => whole.bytes.copyOf(offset, lengthBytes);
    return readTable({ sizeBytes: whole.disk.sizeBytes, sectorBytes, read });
  }

  private expectClosed(partitions: Partition[]): void {
    const open = partitions.find(({ file }) => file.handles.size > 0);
    if (open) throw new SdbcError('EBUSY', `${quote(open.name)} is open and would change; close it, and rescan`);
  }

  private publish(partitions: Partition[], problems: string[]): void {
    const before = this.all;
    this.all = partitions;
    this.problems = problems;
    this.hasTable = true;
    this.host.replace(before, partitions);
  }

  private partitionOf(entry: Entry, serial: number): Partition {
    const file = new PartitionFile(diskNode(serial), this.whole, entry);
    return { ...entry, serial, name: `${this.diskName}.p${entry.number}`, file };
  }
}

export function entryOf({ number, startBytes, lengthBytes, type, label }: Entry): Entry {
  return { number, startBytes, lengthBytes, type, label };
}

function isSamePlace(a: Entry, b: Entry): boolean {
  return a.number === b.number && a.startBytes === b.startBytes && a.lengthBytes === b.lengthBytes;
}
