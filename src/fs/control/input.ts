// What people write to control files, and how it is read.
import { quote, SdbcError } from '../../os/errors.js';
import { withoutSecrets } from '../../os/secrets.js';
import { parseSize } from '../../os/size.js';
import type { FbaRange } from '../../sd/blocks.js';
import { FORCED_WRTHRU, NOCACHE, WRTHRU } from '../../sd/flags.js';

export const MAX_INPUT_BYTES = 64 * 1024;
const QUOTED_CHARACTERS = 80;

const HINTS = new Map([
  ['wrthru', WRTHRU],
  ['forced-wrthru', FORCED_WRTHRU],
  ['nocache', NOCACHE],
]);

/** UTF-8, or UTF-16 with a byte-order mark; without the mark, the space and line ends around it, or a C string's NUL. */
export function decodeInput(bytes: Uint8Array): string {
  const mark = (bytes[0] << 8) | bytes[1];
  const encoding = mark === 0xfffe ? 'utf-16le' : mark === 0xfeff ? 'utf-16be' : 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\0$/, '').trim();
  } catch {
    throw new SdbcError('EINVAL', 'that is not UTF-8 text; convert it');
  }
}

export function nonsense(given: string, expected: string): SdbcError {
  const text = withoutSecrets(given);
  const shown = text.length > QUOTED_CHARACTERS ? `${text.slice(0, QUOTED_CHARACTERS)}…` : text;
  return new SdbcError('EINVAL', `${quote(shown)} is not understood; write ${expected}`);
}

export function wordsOf(text: string): string[] {
  return text.toLowerCase().split(/\s+/);
}

export function parseKeyword<Word extends string>(text: string, choices: readonly Word[]): Word {
  const word = choices.find((choice) => choice === text.toLowerCase());
  if (!word) throw nonsense(text, choices.join(' or '));
  return word;
}

/** Decimal, or hexadecimal after 0x. */
function parsePlainInteger(text: string): number | undefined {
  const value = /^([+-]?\d+|0x[\da-f]+)$/i.test(text) ? Number(text) : NaN;
  return Number.isSafeInteger(value) ? value : undefined;
}

/** A plain integer, or a size such as `64K`. */
export function parseInteger(text: string): number | undefined {
  try {
    return parsePlainInteger(text) ?? parseSize(text, 'the value', { minBytes: 0, maxBytes: Number.MAX_SAFE_INTEGER });
  } catch {
    return undefined;
  }
}

/** `FBA LENGTH`. They count FBAs, so a unit of bytes would mislead. */
export function parseRange(words: readonly string[]): FbaRange | undefined {
  const [fba = -1, lengthFbas = 0] = words.map(parsePlainInteger);
  return words.length === 2 && fba >= 0 && lengthFbas > 0 ? { fba, lengthFbas } : undefined;
}

/** `write-through` is `wrthru`, and `no_cache` is `nocache`. */
export function respellHint(word: string): string {
  return word
    .replaceAll('_', '-')
    .replace(/write-?thr(?:ough|u)$/, 'wrthru')
    .replace('no-cache', 'nocache');
}

export function hintNames(hints: number): string[] {
  return [...HINTS].filter(([, flag]) => hints & flag).map(([name]) => name);
}

/** For a table: the hints that hold for a disk, from the names of its own and of the node's. */
export function hintsInForce(...lists: readonly (readonly string[])[]): string {
  return [...HINTS.keys()].filter((name) => lists.flat().includes(name)).join(',') || 'none';
}

export function formatHints(hints: number): string {
  return hintNames(hints).join(' ') || 'none';
}

/** The hints that result: plain words replace the present ones, and signed words change them. */
export function parseHints(text: string, present: number, allowed: number): number {
  const words = text
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  if (words.length === 1 && words[0] === 'none') return 0;
  const expected = `${hintNames(allowed).join(', ')} or none; with + or - before a hint to change only that`;
  if (words.length === 0) throw nonsense(text, expected);
  let hints = words.every((word) => /^[+-]/.test(word)) ? present : 0;
  for (const word of words) {
    const flag = (HINTS.get(respellHint(word.replace(/^[+-]/, ''))) ?? 0) & allowed;
    if (flag === 0) throw nonsense(word, expected);
    hints = word.startsWith('-') ? hints & ~flag : hints | flag;
  }
  return hints;
}
