// Sets of FBAs, as lists of ranges. A list that is "in order" ascends, and no two of its ranges overlap.
import type { FbaRange } from './blocks.js';

export function endOf({ fba, lengthFbas }: FbaRange): number {
  return fba + lengthFbas;
}

export function rangeBetween(fba: number, endFba: number): FbaRange {
  return { fba, lengthFbas: endFba - fba };
}

export function fbasIn(ranges: readonly FbaRange[]): number {
  return ranges.reduce((sum, { lengthFbas }) => sum + lengthFbas, 0);
}

/** In order, with neighbours joined. */
export function unionOf(ranges: readonly FbaRange[]): FbaRange[] {
  const union: FbaRange[] = [];
  for (const range of [...ranges].sort((a, b) => a.fba - b.fba)) {
    const last = union.at(-1);
    if (!last || endOf(last) < range.fba) union.push(rangeBetween(range.fba, endOf(range)));
    else union[union.length - 1] = rangeBetween(last.fba, Math.max(endOf(last), endOf(range)));
  }
  return union;
}

/** The indexes, from and to, of those of a list in order that overlap the FBAs from `fba` up to `endFba`. */
export function spanIn(ranges: readonly FbaRange[], fba: number, endFba: number): [from: number, to: number] {
  let from = 0;
  for (let above = ranges.length; from < above;) {
    const middle = (from + above) >> 1;
    if (endOf(ranges[middle]) > fba) above = middle;
    else from = middle + 1;
  }
  let to = from;
  while (to < ranges.length && ranges[to].fba < endFba) to++;
  return [from, to];
}

/** What is left of a range without a list in order. */
export function without(range: FbaRange, others: readonly FbaRange[]): FbaRange[] {
  const rest: FbaRange[] = [];
  let { fba } = range;
  for (const other of others.slice(...spanIn(others, fba, endOf(range)))) {
    if (other.fba > fba) rest.push(rangeBetween(fba, other.fba));
    fba = endOf(other);
  }
  if (fba < endOf(range)) rest.push(rangeBetween(fba, endOf(range)));
  return rest;
}
