import type { Medium } from '../../hba/medium.js';

/**
 * Reads whole sectors, in transfers that the medium takes, into `room` if they fit. What lies past its end reads as
 * zeros.
 */
export async function readAnyRange(
  medium: Medium,
  offsetBytes: number,
  lengthBytes: number,
  room?: Buffer,
): Promise<Buffer> {
  const { sectorBytes, maxTransferBytes } = medium.limits;
  const fromBytes = offsetBytes - (offsetBytes % sectorBytes);
  const wholeBytes = roundUp(offsetBytes + lengthBytes, sectorBytes) - fromBytes;
  const data = room && room.length >= wholeBytes ? room.subarray(0, wholeBytes) : Buffer.allocUnsafe(wholeBytes);
  const storedBytes = Math.max(0, Math.min(data.length, medium.sizeBytes - fromBytes));
  data.fill(0, storedBytes);
  const stepBytes = maxTransferBytes - (maxTransferBytes % sectorBytes);
  for (let at = 0; at < storedBytes; at += stepBytes) {
    const part = [data.subarray(at, Math.min(storedBytes, at + stepBytes))];
    if (!medium.tryRead?.(fromBytes + at, part)) await medium.read(fromBytes + at, part);
  }
  return data.subarray(offsetBytes - fromBytes, offsetBytes - fromBytes + lengthBytes);
}

export function roundUp(bytes: number, unitBytes: number): number {
  return Math.ceil(bytes / unitBytes) * unitBytes;
}
