import type { Segments } from './block-device.js';

export const NO_DATA: Segments = [];

export function lengthOf(segments: Segments): number {
  let lengthBytes = 0;
  for (const segment of segments) lengthBytes += segment.length;
  return lengthBytes;
}

/** Copies as much of `source` as fits, and returns how much that was. */
export function scatter(source: Uint8Array, segments: Segments): number {
  let copiedBytes = 0;
  for (const segment of segments) {
    const part = source.subarray(copiedBytes, copiedBytes + segment.length);
    segment.set(part);
    copiedBytes += part.length;
  }
  return copiedBytes;
}

/** The first `lengthBytes` of a read. What lies past them is filled with zeros. */
export function clipRead(segments: Segments, lengthBytes: number): Segments {
  const cursor = new SegmentCursor(segments);
  const kept = cursor.take(lengthBytes);
  for (const segment of cursor.take(Infinity)) segment.fill(0);
  return kept;
}

export function clipWrite(segments: Segments, lengthBytes: number): Segments {
  return new SegmentCursor(segments).take(lengthBytes);
}

/** Cuts scatter-gather memory into consecutive views. */
export class SegmentCursor {
  private index = 0;
  private takenBytes = 0;

  constructor(private readonly segments: Segments) {}

  /** How much the next `count` segments hold. */
  bytesIn(count: number): number {
    return lengthOf(this.segments.slice(this.index, this.index + count)) - this.takenBytes;
  }

  skip(lengthBytes: number): void {
    this.takenBytes += lengthBytes;
    while (this.index < this.segments.length && this.takenBytes >= this.segments[this.index].length) {
      this.takenBytes -= this.segments[this.index++].length;
    }
  }

  take(lengthBytes: number): Segments {
    const views: Uint8Array[] = [];
    while (lengthBytes > 0 && this.index < this.segments.length) {
      const segment = this.segments[this.index];
      const end = Math.min(segment.length, this.takenBytes + lengthBytes);
      views.push(end - this.takenBytes === segment.length ? segment : segment.subarray(this.takenBytes, end));
      lengthBytes -= end - this.takenBytes;
      this.takenBytes = end === segment.length ? 0 : end;
      if (end === segment.length) this.index++;
    }
    return views;
  }
}
