// The numbers of the NBD protocol. Everything on the wire is big-endian.
import { SdbcError, type ErrnoCode } from '../../os/errors.js';

export const Cmd = { READ: 0, WRITE: 1, DISCONNECT: 2, FLUSH: 3, TRIM: 4, WRITE_ZEROES: 6, BLOCK_STATUS: 7 } as const;
export const CmdFlag = { FUA: 1, ONE_CHUNK: 4, ONE_EXTENT: 8, FAST_ZERO: 16 } as const;
export const ExportFlag = {
  READ_ONLY: 2,
  FLUSH: 4,
  FUA: 8,
  TRIM: 32,
  WRITE_ZEROES: 64,
  ONE_CHUNK: 128,
  FAST_ZERO: 2048,
} as const;

const REQUEST_MAGIC = 0x25609513;
const REQUEST_BYTES = 28;

/** What a handshake has agreed on. */
export interface ExportFacts {
  readonly sizeBytes: number;
  readonly flags: number;
  readonly minBlockBytes: number;
  readonly maxPayloadBytes: number;
  /** The id of `base:allocation`, if the server has block status. */
  readonly allocationContext?: number;
}

export interface Run {
  readonly mapped: boolean;
  readonly lengthBytes: number;
}

export interface Command {
  readonly type: number;
  readonly flags: number;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

export function changesExport({ type }: Command): boolean {
  return type === Cmd.WRITE || type === Cmd.WRITE_ZEROES || type === Cmd.TRIM;
}

export function encodeRequest({ type, flags, offsetBytes, lengthBytes }: Command, cookie: number): Buffer {
  const header = Buffer.allocUnsafe(REQUEST_BYTES);
  header.writeUInt32BE(REQUEST_MAGIC, 0);
  header.writeUInt16BE(flags, 4);
  header.writeUInt16BE(type, 6);
  writeU64(header, cookie, 8);
  writeU64(header, offsetBytes, 16);
  header.writeUInt32BE(lengthBytes, 24);
  return header;
}

function writeU64(bytes: Buffer, value: number, at: number): void {
  bytes.writeUInt32BE(Math.floor(value / 2 ** 32), at);
  bytes.writeUInt32BE(value >>> 0, at + 4);
}

/** Inexact above 2^53, which is beyond every size, offset and cookie that is accepted. */
export function readU64(bytes: Buffer, at: number): number {
  return bytes.readUInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
}

export const SHUTTING_DOWN = 108;
const ERRNOS: Record<number, ErrnoCode> = {
  1: 'EPERM',
  5: 'EIO',
  12: 'ENOMEM',
  22: 'EINVAL',
  28: 'ENOSPC',
  75: 'EOVERFLOW',
  95: 'ENOTSUP',
};

/** The specification has a client take an error that it does not know for EINVAL. */
export function serverError(errno: number, words: string): SdbcError {
  const name = ERRNOS[errno] ?? `the unknown error ${errno}`;
  return new SdbcError(ERRNOS[errno] ?? 'EINVAL', `the NBD server answered ${name}${words && ` (${words})`}`);
}

/** A server's own words, made fit for one line of a message. */
export function printable(text: Buffer): string {
  return text
    .toString('utf8', 0, 200)
    .replace(/\p{Cc}+/gu, ' ')
    .trim();
}

export function violation(what: string): SdbcError {
  return new SdbcError('EPROTO', `the server broke the NBD protocol: ${what}`);
}
