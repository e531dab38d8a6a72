// The GUID partition table. An image does not say what size its sectors had, so the place of a sound header does.
import { crc32 } from 'node:zlib';
import { MAX_NUMBER, type Table, type TableSource } from './entry.js';

const SIGNATURE = 'EFI PART';
const MIN_HEADER_BYTES = 92;
const MIN_ENTRY_BYTES = 128;
const MAX_ARRAY_BYTES = 1 << 20;
const SECTOR_SIZES = [512, 4096];
/** Controls, line breaks, halves of characters, and what turns the direction of text. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

export async function readGpt(source: TableSource): Promise<Table> {
  const sectorSizes = new Set([source.sectorBytes, ...SECTOR_SIZES]);
  const backups: [sector: number, sectorBytes: number][] = [];
  for (const sectorBytes of sectorSizes) {
    const header = await readHeader(source, 1, sectorBytes);
    const table = header && (await readEntries(source, header, sectorBytes));
    if (table) return table;
    // On a disk that has grown, the backup is no longer at the end.
    if (header) backups.push([wideAt(header, 32), sectorBytes]);
  }
  for (const sectorBytes of sectorSizes) backups.push([Math.floor(source.sizeBytes / sectorBytes) - 1, sectorBytes]);
  for (const [sector, sectorBytes] of backups) {
    const header = await readHeader(source, sector, sectorBytes);
    const table = header && (await readEntries(source, header, sectorBytes));
    if (table) return { ...table, problems: ['the GPT is damaged, so its backup is used', ...table.problems] };
  }
  return { entries: [], problems: ['the GPT is damaged, and so is its backup'] };
}

async function readHeader(source: TableSource, sector: number, sectorBytes: number): Promise<Buffer | undefined> {
  const bytes = await source.read(sector * sectorBytes, sectorBytes);
  if (bytes?.toString('latin1', 0, SIGNATURE.length) !== SIGNATURE) return undefined;
  const headerBytes = bytes.readUInt32LE(12);
  if (headerBytes < MIN_HEADER_BYTES || headerBytes > sectorBytes) return undefined;
  const header = Buffer.from(bytes.subarray(0, headerBytes)).fill(0, 16, 20);
  return crc32(header) === bytes.readUInt32LE(16) && wideAt(header, 24) === sector ? header : undefined;
}

async function readEntries(source: TableSource, header: Buffer, sectorBytes: number): Promise<Table | undefined> {
  const [count, entryBytes, checksum] = [80, 84, 88].map((at) => header.readUInt32LE(at));
  if (entryBytes < MIN_ENTRY_BYTES || count * entryBytes > MAX_ARRAY_BYTES) return undefined;
  const array = await source.read(wideAt(header, 72) * sectorBytes, count * entryBytes);
  if (!array || crc32(array) !== checksum) return undefined;

  const table: Table = { entries: [], problems: [] };
  for (let number = 1; number <= count; number++) {
    const entry = array.subarray((number - 1) * entryBytes, number * entryBytes);
    if (entry.subarray(0, 16).every((byte) => byte === 0)) continue;
    if (number > MAX_NUMBER) {
      table.problems.push(`the GPT goes on past partition ${MAX_NUMBER}`);
      break;
    }
    const [first, last] = [wideAt(entry, 32), wideAt(entry, 40)];
    if (first < wideAt(header, 40)) table.problems.push(`partition ${number} starts within the GPT`);
    table.entries.push({
      number,
      startBytes: first * sectorBytes,
      lengthBytes: (last - first + 1) * sectorBytes,
      type: guidOf(entry),
      label: entry.toString('utf16le', 56, 128).split('\0')[0].replace(UNPRINTABLE, '\ufffd'),
    });
  }
  return table;
}

/** Inexact only far past the end of any disk. */
function wideAt(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64LE(at));
}

/** The first three fields are little-endian. */
function guidOf(bytes: Buffer): string {
  const field = (from: number, to: number): Buffer => Buffer.from(bytes.subarray(from, to));
  const fields = [field(0, 4).reverse(), field(4, 6).reverse(), field(6, 8).reverse(), field(8, 10), field(10, 16)];
  return fields.map((it) => it.toString('hex')).join('-');
}
