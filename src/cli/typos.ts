// Slips of typing and pasting that would otherwise be taken for names, or be refused without a cure.
import { quote } from '../os/errors.js';
import { UsageError } from './command.js';

/** What word processors and web pages make of `--`, or a byte-order mark before it. */
const FALSE_DASHES = /^(?:\ufeff-+|-?[\u2010-\u2015\u2212]+-?)(?=[a-z])/i;

function letters(word: string): string {
  return word.toLowerCase().replace(/=.*|[^a-z]/gs, '');
}

/** Refuses a word that is one of `flags` but for its case, its dashes or its underscores. */
export function refuseMisspeltOptions(words: readonly string[], flags: readonly string[]): void {
  for (const word of words.slice(0, words.includes('--') ? words.indexOf('--') : undefined)) {
    if (!word.startsWith('-') && !FALSE_DASHES.test(word)) continue;
    const [typed] = word.split('=');
    const meant = flags.find((flag) => letters(flag) === letters(typed));
    if (meant && typed !== `--${meant}`) throw new UsageError(`${quote(typed)} is an unknown option; type --${meant}`);
  }
}

/** A script with Windows line ends would otherwise make files whose names end in a carriage return. */
export function refuseCarriageReturn(word: string): void {
  if (!word.endsWith('\r')) return;
  throw new UsageError(`${quote(word)} ends in a carriage return; save the script with Unix line ends`);
}
