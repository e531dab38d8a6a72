// Sizes as people write them, on the command line and in control files.
import { quote, SdbcError } from './errors.js';

const PREFIXES = 'KMGTP';
const SIZE_PATTERN = /^(?=\.?\d)(\d*)(?:\.(\d+))?\s*(?:([KMGTP])(?:i?B|i)?|B|bytes?)?$/i;
const ROUNDING_BYTES = 512n;

export const KIB = 1024;
export const MIB = KIB ** 2;
export const GIB = KIB ** 3;
export const PIB = KIB ** 5;

export interface SizeRange {
  readonly minBytes: number;
  readonly maxBytes: number;
}

export function formatSize(bytes: number): string {
  let power = 0;
  while (power < PREFIXES.length && bytes >= KIB ** (power + 1)) power++;
  return power === 0 ? `${bytes} B` : `${Number((bytes / KIB ** power).toFixed(1))} ${PREFIXES[power - 1]}iB`;
}

/** Units are powers of 1024. A fraction that gives no whole number of bytes (`1.1G`) rounds up to 512 bytes. */
export function parseSize(text: string, what: string, { minBytes, maxBytes }: SizeRange): number {
  const refusal = (reason: string): SdbcError => new SdbcError('EINVAL', `${what} ${quote(text)} ${reason}`);
  if (/\d,\d/.test(text)) {
    throw refusal('is ambiguous, as a comma may mark decimals or thousands; write it like 1.5G or 1500M');
  }
  const match = SIZE_PATTERN.exec(text.trim());
  if (!match) throw refusal('is not a size; write it like 4096, 512M or 1.5G');

  const [, whole, fraction = '', prefix = ''] = match;
  if (fraction && !prefix) throw refusal('has a fraction but no unit; add K, M, G, T or P');
  const power = prefix ? PREFIXES.indexOf(prefix.toUpperCase()) + 1 : 0;
  const scaled = BigInt(whole + fraction) * BigInt(KIB) ** BigInt(power);
  const divisor = 10n ** BigInt(fraction.length);
  const bytes = scaled % divisor === 0n ? scaled / divisor : (scaled / divisor / ROUNDING_BYTES + 1n) * ROUNDING_BYTES;

  if (bytes < minBytes || bytes > maxBytes) {
    const unitHint = prefix ? '' : ' (a number without a unit counts bytes)';
    throw refusal(`is out of range; give ${formatSize(minBytes)} to ${formatSize(maxBytes)}${unitHint}`);
  }
  return Number(bytes);
}
