// An overlay's header: the name and format of its base, which are qemu's, and our record of that base.
//
// The record is the qcow2 header extension 0x73646263 ("sdbc"), which qemu keeps. Version 1 is a `BaseRecord` in JSON.
// The extension 0x73646267 ("sdbg") is a gap, whose bytes mean nothing.
import { open, type FileHandle } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { quote, SdbcError } from '../../os/errors.js';
import { At, QCOW2_MAGIC, VERSION_2_BYTES } from '../qemu/qcow2-header.js';

export const RECORD_VERSION = 1;
const Extension = {
  END: 0,
  BACKING_FORMAT: 0xe2792aca,
  FEATURE_NAMES: 0x6803f857,
  RECORD: 0x73646263,
  GAP: 0x73646267,
} as const;
/** qemu's names of features serve only its error messages, and would fill most of the first sector. */
const NOT_KEPT: readonly number[] = [
  Extension.BACKING_FORMAT,
  Extension.FEATURE_NAMES,
  Extension.RECORD,
  Extension.GAP,
];
const SECTOR_BYTES = 512;
const MAX_HEADER_BYTES = 65536;
const MAX_NAME_BYTES = 1023;
const MAX_TABLE_BYTES = 32 * 2 ** 20;

/** What tells one content of a base from another. */
export interface BaseVersion {
  readonly identity: string;
  readonly sizeBytes: number;
  /** A file's, in whole milliseconds; and those of the files that it depends on. */
  readonly modifiedMs?: number;
  readonly othersModifiedMs?: readonly number[];
  /** See witnesses.ts. Absent where the identity includes the version. */
  readonly witnesses?: number;
}

export interface BaseRecord extends BaseVersion {
  readonly version: number;
  /** The backing name that it was written beside. With another, qemu-img has rebased the overlay, and it is void. */
  readonly name: string;
}

export interface OverlayHeader {
  readonly bytes: Buffer;
  readonly sizeBytes: number;
  readonly isEncrypted: boolean;
  readonly backingName: string;
  /** qemu's name for it. */
  readonly backingFormat: string | undefined;
  readonly record: BaseRecord | undefined;
  readonly extensions: readonly { type: number; data: Buffer }[];
}

/** Undefined unless it is a qcow2 with a backing file. */
export async function readHeader(path: string): Promise<OverlayHeader | undefined> {
  const file = await open(path, 'r');
  return headerOf(file, path).finally(() => file.close());
}

export async function headerOf(file: FileHandle, path: string): Promise<OverlayHeader | undefined> {
  const { buffer } = await file.read(Buffer.alloc(MAX_HEADER_BYTES), 0, MAX_HEADER_BYTES, 0);
  if (buffer.toString('latin1', 0, 4) !== QCOW2_MAGIC || buffer.readUInt32BE(At.version) < 2) return undefined;
  const bytes = buffer.subarray(0, 2 ** buffer.readUInt32BE(At.clusterBits));
  const nameAt = Number(buffer.readBigUInt64BE(At.backingName));
  const nameEnd = nameAt + buffer.readUInt32BE(At.backingNameBytes);
  if (nameAt < VERSION_2_BYTES || nameEnd === nameAt || nameEnd > bytes.length) return undefined;

  const extensions: { type: number; data: Buffer }[] = [];
  for (let at = fixedBytesOf(buffer); at + 8 <= nameAt && bytes.readUInt32BE(at) !== Extension.END;) {
    const lengthBytes = bytes.readUInt32BE(at + 4);
    extensions.push({ type: bytes.readUInt32BE(at), data: bytes.subarray(at + 8, at + 8 + lengthBytes) });
    at += 8 + padded(lengthBytes);
  }
  const textOf = (wanted: number): string | undefined =>
    extensions.find(({ type }) => type === wanted)?.data.toString();
  const text = textOf(Extension.RECORD);
  return {
    bytes,
    extensions,
    sizeBytes: Number(bytes.readBigUInt64BE(At.size)),
    isEncrypted: bytes.readUInt32BE(At.cipher) !== 0,
    backingName: bytes.toString('utf8', nameAt, nameEnd),
    backingFormat: textOf(Extension.BACKING_FORMAT),
    record: text === undefined ? undefined : parseRecord(text, path),
  };
}

/** The record, unless it is void. */
export function recordIn({ record, backingName }: OverlayHeader): BaseRecord | undefined {
  return record?.name === backingName ? record : undefined;
}

/** The path or the address that the header of the overlay at `path` names. */
export function baseNamedBy({ backingName }: OverlayHeader, path: string): string {
  return /^[^/]*:/.test(backingName) ? backingName : resolve(dirname(path), backingName);
}

/** Whether nothing has been written to it, or all has been committed. */
export async function isEmpty({ bytes }: OverlayHeader, path: string): Promise<boolean> {
  const table = Buffer.alloc(Math.min(MAX_TABLE_BYTES, 8 * bytes.readUInt32BE(At.l1Entries)));
  const file = await open(path, 'r');
  await file.read(table, 0, table.length, Number(bytes.readBigUInt64BE(At.l1))).finally(() => file.close());
  return !table.some(Boolean);
}

export interface HeaderWrite {
  readonly offsetBytes: number;
  readonly bytes: Buffer;
}

/**
 * What gives the header this record and its name, if each write is durable before the next. Only the last changes what
 * the header says, and it is one sector, which no power cut tears. What does not fit there lies behind a gap.
 */
export function headerWrites(
  header: OverlayHeader,
  record: BaseRecord,
  backingFormat: string,
  path: string,
): HeaderWrite[] {
  const name = Buffer.from(record.name);
  const extensions = [
    { type: Extension.BACKING_FORMAT, data: Buffer.from(backingFormat) },
    ...header.extensions.filter(({ type }) => !NOT_KEPT.includes(type)),
    { type: Extension.RECORD, data: Buffer.from(JSON.stringify(record)) },
    { type: Extension.END, data: Buffer.of() },
  ];
  const rest = Buffer.concat([...extensions.map(({ type, data }) => encodeExtension(type, data)), name]);
  const fixed = Buffer.from(header.bytes.subarray(0, fixedBytesOf(header.bytes)));
  const restAt = fixed.length + rest.length <= SECTOR_BYTES ? fixed.length : unusedPlace(header, rest.length);
  if (name.length > MAX_NAME_BYTES || restAt + rest.length > header.bytes.length) {
    const cure = 'give the image a shorter path, or the overlay larger clusters';
    throw new SdbcError('ENAMETOOLONG', `the header of ${quote(path)} has no room to name its image; ${cure}`);
  }
  fixed.writeBigUInt64BE(BigInt(restAt + rest.length - name.length), At.backingName);
  fixed.writeUInt32BE(name.length, At.backingNameBytes);
  if (restAt === fixed.length) return [{ offsetBytes: 0, bytes: Buffer.concat([fixed, rest]) }];
  const gap = encodeExtension(Extension.GAP, Buffer.alloc(restAt - fixed.length - 8));
  return [
    { offsetBytes: restAt, bytes: rest },
    { offsetBytes: 0, bytes: Buffer.concat([fixed, gap], SECTOR_BYTES) },
  ];
}

/** The start of sectors after the first that the header does not use: in its gap, or else after its end. */
function unusedPlace({ bytes, extensions: [first] }: OverlayHeader, lengthBytes: number): number {
  const gapEnd = first?.type === Extension.GAP ? fixedBytesOf(bytes) + 8 + first.data.length : 0;
  if (SECTOR_BYTES + padded(lengthBytes, SECTOR_BYTES) <= gapEnd) return SECTOR_BYTES;
  const end = Number(bytes.readBigUInt64BE(At.backingName)) + bytes.readUInt32BE(At.backingNameBytes);
  return padded(end, SECTOR_BYTES);
}

function encodeExtension(type: number, data: Buffer): Buffer {
  const bytes = Buffer.alloc(8 + padded(data.length));
  bytes.writeUInt32BE(type);
  bytes.writeUInt32BE(data.length, 4);
  data.copy(bytes, 8);
  return bytes;
}

function parseRecord(text: string, path: string): BaseRecord {
  let record: Partial<BaseRecord> | null = null;
  try {
    record = JSON.parse(text) as Partial<BaseRecord> | null;
  } catch {
    // It is refused below.
  }
  if (record?.version === RECORD_VERSION && typeof record.identity === 'string' && typeof record.name === 'string') {
    return record as BaseRecord;
  }
  const problem =
    Number(record?.version) > RECORD_VERSION
      ? 'is from a newer sdbc; upgrade this one'
      : 'has a damaged record of its image; make a copy with qemu-img convert';
  throw new SdbcError('EINVAL', `overlay ${quote(path)} ${problem}`);
}

function fixedBytesOf(header: Buffer): number {
  return header.readUInt32BE(At.version) === 2 ? VERSION_2_BYTES : header.readUInt32BE(At.headerBytes);
}

function padded(lengthBytes: number, unitBytes = 8): number {
  return Math.ceil(lengthBytes / unitBytes) * unitBytes;
}
