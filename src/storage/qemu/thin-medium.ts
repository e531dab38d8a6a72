// Zeroing that allocates nothing where the disk reads as zeros already.
//
// In most formats qemu zeroes a range by writing zeros to it, and in some its block status calls everything data. So a
// range is read first, and only the blocks that hold something are zeroed.
import type { Medium } from '../../hba/medium.js';
import type { NbdMedium } from '../nbd/nbd-medium.js';
import type { ImageFormat } from './formats.js';

const BLOCK_BYTES = 4096;
const CHUNK_BYTES = 2 ** 20;
const ZEROS = Buffer.alloc(CHUNK_BYTES);
/** qcow2 frees what is zeroed. In luks even zeros are stored encrypted, so there is nothing to save. */
const ZEROED_DIRECTLY: readonly ImageFormat[] = ['qcow2', 'luks'];

export function keptThin(medium: NbdMedium, format: ImageFormat): Medium {
  if (ZEROED_DIRECTLY.includes(format)) return medium;
  return {
    sizeBytes: medium.sizeBytes,
    readOnly: medium.readOnly,
    limits: medium.limits,
    read: (offsetBytes, data) => medium.read(offsetBytes, data),
    write: (offsetBytes, data, fua) => medium.write(offsetBytes, data, fua),
    sync: () => medium.sync(),
    zero: (offsetBytes, lengthBytes) => zeroWhatIsMapped(medium, offsetBytes, offsetBytes + lengthBytes),
    extent: (offsetBytes) => medium.extent(offsetBytes),
    cancel: () => medium.cancel(),
    close: () => medium.close(),
  };
}

async function zeroWhatIsMapped(medium: NbdMedium, fromBytes: number, toBytes: number): Promise<void> {
  let buffer: Buffer | undefined;
  for (let at = fromBytes; at < toBytes;) {
    const { mapped, lengthBytes } = await medium.extent(at);
    const runEnd = Math.min(toBytes, at + lengthBytes);
    while (mapped && at < runEnd) {
      buffer ??= Buffer.allocUnsafe(Math.min(CHUNK_BYTES, toBytes - fromBytes));
      const chunk = buffer.subarray(0, Math.min(runEnd - at, CHUNK_BYTES - (at % CHUNK_BYTES)));
      await medium.read(at, [chunk]);
      for (const [start, end] of dataIn(chunk, at)) await medium.zero(at + start, end - start);
      at += chunk.length;
    }
    at = runEnd;
  }
}

/** The runs of the disk's blocks that are not all zeros, as places in `chunk`. */
function dataIn(chunk: Buffer, offsetBytes: number): [start: number, end: number][] {
  const isZero = (start: number, end: number): boolean => chunk.compare(ZEROS, 0, end - start, start, end) === 0;
  const runs: [number, number][] = [];
  if (isZero(0, chunk.length)) return runs;
  for (let start = 0, end; start < chunk.length; start = end) {
    end = Math.min(chunk.length, start + BLOCK_BYTES - ((offsetBytes + start) % BLOCK_BYTES));
    if (isZero(start, end)) continue;
    const last = runs.at(-1);
    if (last?.[1] === start) last[1] = end;
    else runs.push([start, end]);
  }
  return runs;
}
