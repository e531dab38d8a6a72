// The master boot record and its chains of logical partitions, taken as Linux takes them.
import { type Entry, MAX_NUMBER, type Table, type TableSource } from './entry.js';

const RECORD_BYTES = 512;
const SLOTS_AT = 446;
const SLOT_BYTES = 16;
const SIGNATURE = 0xaa55;
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const PROTECTIVE_TYPE = 0xee;
const FIRST_LOGICAL = 5;
/** A record need not hold a partition, so the numbers alone do not end a chain. */
const MAX_RECORDS = 1024;

/** In sectors. */
export interface Slot {
  readonly status: number;
  readonly type: number;
  readonly start: number;
  readonly length: number;
}

/** The four slots of the boot record in this sector, if there is one. */
export async function readSlots(source: TableSource, sector: number): Promise<Slot[] | undefined> {
  const record = await source.read(sector * source.sectorBytes, RECORD_BYTES);
  if (record?.readUInt16LE(RECORD_BYTES - 2) !== SIGNATURE) return undefined;
  return [0, 1, 2, 3].map((index) => {
    const slot = record.subarray(SLOTS_AT + index * SLOT_BYTES);
    return { status: slot[0], type: slot[4], start: slot.readUInt32LE(8), length: slot.readUInt32LE(12) };
  });
}

export function announcesGpt(slots: Slot[]): boolean {
  return slots.some(({ type }) => type === PROTECTIVE_TYPE);
}

/** An extended partition only holds others, and is not listed. */
export async function readMbr(source: TableSource, slots: Slot[]): Promise<Table> {
  // A filesystem's boot sector has the same signature, and code where the slots would be.
  if (slots.some(({ status }) => status !== 0 && status !== 0x80)) return { entries: [], problems: [] };
  const primaries = slots.flatMap((slot, index) => (holdsData(slot) ? [entryOf(source, index + 1, slot, 0)] : []));
  const logicals: Entry[] = [];
  const problems: string[] = [];
  const visited = new Set([0]);
  for (const extended of slots.filter(isLink)) {
    const problem = await followChain(source, extended, logicals, visited);
    if (problem) problems.push(`the chain of logical partitions ${problem}`);
  }
  return { entries: [...primaries, ...logicals], problems };
}

/** Adds to `logicals`, and says why if it stops early. */
async function followChain(
  source: TableSource,
  extended: Slot,
  logicals: Entry[],
  visited: Set<number>,
): Promise<string | undefined> {
  for (let { start: sector, length } = extended; ;) {
    if (visited.has(sector)) return `loops back to sector ${sector}`;
    if (visited.add(sector).size > MAX_RECORDS) return `has more than ${MAX_RECORDS} links`;
    if ((sector + 1) * source.sectorBytes > source.sizeBytes) return 'runs past the end of the disk';
    const slots = await readSlots(source, sector);
    // Some tools write no record into an extended partition that is empty.
    if (!slots) return sector === extended.start ? undefined : `is broken at sector ${sector}`;
    const room = Math.min(length, extended.start + extended.length - sector);
    // The last two slots often hold rubbish, and count only if they fit.
    for (const slot of slots.filter((it, index) => holdsData(it) && (index < 2 || it.start + it.length <= room))) {
      const number = FIRST_LOGICAL + logicals.length;
      if (number > MAX_NUMBER) return `goes on past partition ${MAX_NUMBER}`;
      logicals.push(entryOf(source, number, slot, sector));
    }
    const link = slots.find(isLink);
    if (!link) return undefined;
    [sector, length] = [extended.start + link.start, link.length];
  }
}

function isLink({ type, length }: Slot): boolean {
  return length > 0 && EXTENDED_TYPES.includes(type);
}

function holdsData(slot: Slot): boolean {
  return slot.length > 0 && !isLink(slot);
}

function entryOf({ sectorBytes }: TableSource, number: number, slot: Slot, baseSector: number): Entry {
  return {
    number,
    startBytes: (baseSector + slot.start) * sectorBytes,
    lengthBytes: slot.length * sectorBytes,
    type: slot.type.toString(16).padStart(2, '0'),
    label: '',
  };
}
