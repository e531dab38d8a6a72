/** Past this many, the gaps between them are forgotten. */
const MAX_EXTENTS = 256;

/** A set of byte ranges in bounded memory. It may come to hold more than was added, and never holds less. */
export class Extents {
  /** Ascending: a start, its end, the next start, and so on. */
  private readonly bounds: number[] = [];

  add(start: number, end: number): void {
    if (start >= end) return;
    const { bounds } = this;
    const at = this.countUpTo(start);
    if (at % 2 === 1 && end <= bounds[at]) return;
    this.set(start, end, 1);
  }

  remove(start: number, end: number): void {
    if (start < end) this.set(start, end, 0);
  }

  overlaps(start: number, end: number): boolean {
    const at = this.countUpTo(start);
    return start < end && (at % 2 === 1 || (at < this.bounds.length && this.bounds[at] < end));
  }

  /** The parts of this range that are not in the set. */
  gapsIn(start: number, end: number): [start: number, end: number][] {
    const gaps: [number, number][] = [];
    const bounds = [start, ...this.bounds, end];
    for (let at = 0; at < bounds.length; at += 2) {
      const [from, to] = [Math.max(bounds[at], start), Math.min(bounds[at + 1], end)];
      if (from < to) gaps.push([from, to]);
    }
    return gaps;
  }

  clear(): void {
    if (this.bounds.length > 0) this.bounds.length = 0;
  }

  /** An offset is in the set if an odd number of bounds lie at or before it. */
  private set(start: number, end: number, parity: 0 | 1): void {
    const { bounds } = this;
    const before = this.countUpTo(start - 1);
    const upToEnd = this.countUpTo(end);
    const edges = before % 2 === parity ? [] : [start];
    if (upToEnd % 2 !== parity) edges.push(end);
    bounds.splice(before, upToEnd - before, ...edges);
    if (bounds.length > 2 * MAX_EXTENTS) bounds.splice(1, bounds.length - 2);
  }

  private countUpTo(offset: number): number {
    let low = 0;
    for (let high = this.bounds.length; low < high;) {
      const middle = (low + high) >> 1;
      if (this.bounds[middle] <= offset) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
