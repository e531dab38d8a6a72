import type { LogRecord } from './format.js';

/** A range of FBAs whose latest content is in one record. */
export interface Piece {
  readonly fba: number;
  readonly endFba: number;
  readonly record: LogRecord;
}

/** For each FBA, the last of the records that were added. */
export class Latest {
  /** In order, and apart. */
  readonly pieces: Piece[] = [];

  constructor(records: readonly LogRecord[] = []) {
    for (const record of records) this.add(record);
  }

  add(record: LogRecord): void {
    const { fba } = record;
    const endFba = fba + record.lengthFbas;
    const [from, to] = this.indicesOf(fba, endFba);
    const parts: Piece[] = [{ fba, endFba, record }];
    if (from < to && this.pieces[from].fba < fba) parts.unshift({ ...this.pieces[from], endFba: fba });
    if (from < to && this.pieces[to - 1].endFba > endFba) parts.push({ ...this.pieces[to - 1], fba: endFba });
    this.pieces.splice(from, to - from, ...parts);
  }

  /** Forgets the records that lie before a position. */
  dropBefore(position: number): void {
    let kept = 0;
    for (const piece of this.pieces) if (piece.record.position >= position) this.pieces[kept++] = piece;
    this.pieces.length = kept;
  }

  /** Cut to the range. */
  within(fba: number, endFba: number): Piece[] {
    return this.pieces
      .slice(...this.indicesOf(fba, endFba))
      .map((piece) => ({ ...piece, fba: Math.max(piece.fba, fba), endFba: Math.min(piece.endFba, endFba) }));
  }

  /** The first that ends after this FBA. */
  from(fba: number): Piece | undefined {
    return this.pieces[this.indexAfter(fba)];
  }

  overlaps(fba: number, lengthFbas: number): boolean {
    return (this.from(fba)?.fba ?? Infinity) < fba + lengthFbas;
  }

  private indicesOf(fba: number, endFba: number): [from: number, to: number] {
    const from = this.indexAfter(fba);
    let to = from;
    while (to < this.pieces.length && this.pieces[to].fba < endFba) to++;
    return [from, to];
  }

  private indexAfter(fba: number): number {
    let [low, high] = [0, this.pieces.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.pieces[middle].endFba > fba) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
