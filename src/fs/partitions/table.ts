// Reads a disk's partition table, of whichever kind. A guest may have written it, so nothing in it is trusted: the
// work is bounded, and each entry that comes out lies within the disk.
import type { Entry, Table, TableSource } from './entry.js';
import { readGpt } from './gpt.js';
import { announcesGpt, readMbr, readSlots } from './mbr.js';

export async function readTable(disk: TableSource): Promise<Table> {
  const { sizeBytes, sectorBytes } = disk;
  const read: TableSource['read'] = async (offset, lengthBytes) =>
    offset >= 0 && offset + lengthBytes <= sizeBytes ? disk.read(offset, lengthBytes) : undefined;
  const source = { sizeBytes, sectorBytes, read };
  const slots = await readSlots(source, 0);
  if (!slots) return { entries: [], problems: [] };
  return fit(await (announcesGpt(slots) ? readGpt(source) : readMbr(source, slots)), sizeBytes);
}

/** As Linux does, this keeps partitions that overlap, and cuts those that are too long. */
function fit(table: Table, sizeBytes: number): Table {
  const entries: Entry[] = [];
  const problems = [...table.problems];
  for (const entry of table.entries) {
    const report = (problem: string): number => problems.push(`partition ${entry.number} ${problem}`);
    const roomBytes = sizeBytes - entry.startBytes;
    if (roomBytes <= 0) report('starts past the end of the disk, and is left out');
    else if (entry.lengthBytes <= 0) report('ends before it starts, and is left out');
    else {
      if (entry.lengthBytes > roomBytes) report('runs past the end of the disk, and is cut short');
      const other = entries.find((it) => overlap(it, entry));
      if (other) report(`overlaps partition ${other.number}`);
      entries.push({ ...entry, lengthBytes: Math.min(entry.lengthBytes, roomBytes) });
    }
  }
  return { entries, problems };
}

export function overlap(a: Entry, b: Entry): boolean {
  return a.startBytes < b.startBytes + b.lengthBytes && b.startBytes < a.startBytes + a.lengthBytes;
}
