import type { DiskRates } from './rates.js';
import { MIB } from './size.js';

const LINE_COLUMNS = 80;
/** The headings, and their widths. Every figure fits, so that the columns stay in place from one table to the next. */
const COLUMNS = Object.entries({
  ...{ 'R/S': 4, 'W/S': 4, 'RMIB/S': 6, 'WMIB/S': 6, 'RH%': 3, 'WH%': 3, DIRTY: 5, PINNED: 6 },
  ...{ 'R-P50': 5, 'R-P99': 5, 'W-P50': 5, 'W-P99': 5 },
});
const NAME_COLUMNS = COLUMNS.reduce((left, [, width]) => left - width - 1, LINE_COLUMNS);

/** One word with about three digits, in the largest unit that it reaches. */
function scaled(value: number, step: number, units: readonly string[]): string {
  if (value >= 999.5 && units.length > 1) return scaled(value / step, step, units.slice(1));
  return `${Number(value.toFixed(value < 10 ? 1 : 0))}${units[0]}`;
}

function figuresOf({ read, write, dirtyBytes, pinnedBytes }: DiskRates): string[] {
  const both = [read, write];
  const count = (value: number): string => (value < 10_000 ? String(value) : scaled(value, 1000, ['', 'k', 'M']));
  const time = (us: number | null): string => (us === null ? '-' : scaled(us, 1000, ['us', 'ms', 's']));
  return [
    ...both.map(({ requestsPerSecond }) => count(Math.ceil(requestsPerSecond))),
    ...both.map(({ bytesPerSecond }) => bytesPerSecond / MIB).map((rate) => rate.toFixed(rate < 1000 ? 1 : 0)),
    ...both.map(({ hitPercent }) => (hitPercent === null ? '-' : String(Math.floor(hitPercent)))),
    ...[dirtyBytes, pinnedBytes].map((bytes) => scaled(bytes, 1024, ['', 'K', 'M', 'G'])),
    ...both.flatMap(({ p50Us, p99Us }) => [time(p50Us), time(p99Us)]),
  ];
}

/** A long name has a line of its own, above its figures. */
function linesOf(name: string, cells: readonly string[]): string[] {
  const figures = cells.map((cell, column) => ` ${cell.padStart(COLUMNS[column][1])}`).join('');
  if (name.length <= NAME_COLUMNS) return [name.padEnd(NAME_COLUMNS) + figures];
  const cut = name.length > LINE_COLUMNS ? `${name.slice(0, LINE_COLUMNS - 3)}...` : name;
  return [cut, ' '.repeat(NAME_COLUMNS) + figures];
}

export function statsTable(disks: readonly DiskRates[]): string[] {
  const headings = COLUMNS.map(([heading]) => heading);
  return [...linesOf('DISK', headings), ...disks.flatMap((disk) => linesOf(disk.name, figuresOf(disk)))];
}
