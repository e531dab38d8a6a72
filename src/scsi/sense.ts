// Sense data. We write descriptor format, and read both formats.
//
// An errno travels in a vendor descriptor, beside the nearest standard code:
//   0  type, 0x80      1  length of the rest      2  "SDBC"      6  version, 1
//   7  the errno's name, a space and a message, in UTF-8. A name, because platforms number errnos differently.
import { codeOf, messageOf, SdbcError, type ErrnoCode } from '../os/errors.js';
import type { Bytes } from '../os/portable-types.js';

export const MAX_SENSE_BYTES = 252;
const HEADER_BYTES = 8;
const ERRNO_DESCRIPTOR = 0x80;
const ERRNO_SIGNATURE = 'SDBC\x01';
const MAX_TEXT_BYTES = 200;

/** Conditions as 0xKKCCQQ: sense key, additional sense code, qualifier. */
export const Sense = {
  NONE: 0x000000,
  BECOMING_READY: 0x020401,
  WRITE_ERROR: 0x030c00,
  READ_ERROR: 0x031100,
  INVALID_OPCODE: 0x052000,
  LBA_OUT_OF_RANGE: 0x052100,
  INVALID_FIELD: 0x052400,
  RESET_OCCURRED: 0x062900,
  /** Tells the driver that writes since the last sync may be lost. */
  POWER_ON_OCCURRED: 0x062901,
  WRITE_PROTECTED: 0x072700,
  NO_SPACE: 0x072707,
} as const;

export const SenseKey = { RECOVERED_ERROR: 1, NOT_READY: 2, ILLEGAL_REQUEST: 5, UNIT_ATTENTION: 6 } as const;

const CONDITION_FOR: Partial<Record<ErrnoCode, number>> = {
  ENOSPC: Sense.NO_SPACE,
  EDQUOT: Sense.NO_SPACE,
  EROFS: Sense.WRITE_PROTECTED,
};

/** Sense data for a condition: one of `Sense`, or any other 0xKKCCQQ. */
export function senseData(condition: number, descriptors: Uint8Array = new Uint8Array()): Bytes {
  const sense = Buffer.concat([Buffer.alloc(HEADER_BYTES), descriptors]);
  sense[0] = 0x72;
  sense.writeUIntBE(condition, 1, 3);
  sense[7] = descriptors.length;
  return sense;
}

/** Sense data that carries an error's errno and message to the caller of the BlockDevice. */
export function errorSense(error: unknown, direction: 'read' | 'write'): Bytes {
  const code = codeOf(error);
  const text = Buffer.from(`${ERRNO_SIGNATURE}${code} ${messageOf(error)}`).subarray(0, MAX_TEXT_BYTES);
  const condition = CONDITION_FOR[code] ?? (direction === 'read' ? Sense.READ_ERROR : Sense.WRITE_ERROR);
  return senseData(condition, Buffer.concat([Buffer.of(ERRNO_DESCRIPTOR, text.length), text]));
}

/** A command that ended in CHECK CONDITION. */
export class SenseError extends SdbcError {
  readonly key: number;

  constructor(
    code: ErrnoCode,
    message: string,
    readonly condition: number,
    /** It reports the failure of an earlier command, which had been acknowledged. */
    readonly deferred: boolean,
  ) {
    super(code, message);
    this.key = condition >> 16;
  }

  /** Whether it says that acknowledged writes may be gone, whichever command it came with. */
  get reportsLoss(): boolean {
    return this.deferred || this.condition === Sense.POWER_ON_OCCURRED;
  }
}

export function isIllegalRequest(error: unknown): boolean {
  return error instanceof SenseError && error.key === SenseKey.ILLEGAL_REQUEST;
}

function errnoFor(condition: number): ErrnoCode {
  if (condition === Sense.NO_SPACE) return 'ENOSPC';
  if (condition >> 8 === Sense.WRITE_PROTECTED >> 8) return 'EROFS';
  if (condition === Sense.INVALID_OPCODE) return 'ENOTSUP';
  if (condition >> 16 === SenseKey.ILLEGAL_REQUEST) return 'EINVAL';
  return condition >> 16 === SenseKey.NOT_READY ? 'ENXIO' : 'EIO';
}

function findErrnoText(sense: Bytes): string | undefined {
  const end = Math.min(sense.length, HEADER_BYTES + sense[7]);
  for (let at = HEADER_BYTES; at + 2 <= end; at += 2 + sense[at + 1]) {
    const body = sense.toString('utf8', at + 2, Math.min(end, at + 2 + sense[at + 1]));
    if (sense[at] === ERRNO_DESCRIPTOR && body.startsWith(ERRNO_SIGNATURE)) return body.slice(ERRNO_SIGNATURE.length);
  }
  return undefined;
}

/** Takes any bytes: what is not sense data is EIO. `what` names the command in the message. */
export function parseSense(sense: Bytes, what: string): SenseError {
  const format = sense[0] & 0x7e;
  const deferred = (sense[0] & 1) === 1;
  let condition: number = Sense.NONE;
  if (format === 0x70) condition = ((sense[2] & 15) << 16) | (sense[12] << 8) | sense[13];
  if (format === 0x72) condition = ((sense[1] & 15) << 16) | (sense[2] << 8) | sense[3];

  const [name, ...words] = (format === 0x72 ? findErrnoText(sense) : undefined)?.split(/\s+/) ?? [];
  const code = name === undefined ? errnoFor(condition) : codeOf({ code: name });
  const reason = words.join(' ') || `sense 0x${condition.toString(16).padStart(6, '0')}`;
  return new SenseError(code, `${what} failed with ${code}: ${reason}`, condition, deferred);
}
