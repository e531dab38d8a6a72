// Writes `-r`, `-rf` and `-o LIST` out as long options, each in its place, so that the last of two still counts.
import { type CommandSpec, UsageError } from './command.js';
import { expandOptionList } from './fstab-options.js';

/** `images` are those that an option list names. */
export function writeOut({ options }: CommandSpec, given: readonly string[]): { words: string[]; images: string[] } {
  const flagOf = (letter: string): string | undefined =>
    Object.keys(options).find((flag) => options[flag].letter === letter);
  const rest = [...given];
  const words: string[] = [];
  const images: string[] = [];
  while (rest.length > 0 && rest[0] !== '--') {
    const word = rest.shift() as string;
    const [, letter, tail] = /^-(\w)(.*)$/s.exec(word) ?? [];
    const flag = letter && flagOf(letter);
    if (flag && options[flag].value !== undefined) {
      rest.unshift(tail ? `--${flag}=${tail.replace(/^=/, '')}` : `--${flag}`);
    } else if (flag && (tail === '' || tail[0] === 'h' || flagOf(tail[0]))) {
      rest.unshift(`--${flag}`, ...(tail ? [`-${tail}`] : []));
    } else if ('options' in options && /^--options(=|$)/.test(word)) {
      const list = word.includes('=') ? word.slice(word.indexOf('=') + 1) : rest.shift();
      if (list === undefined) throw new UsageError('-o lacks its options; write it like -o ro,cache-size=1G');
      const expanded = expandOptionList(list);
      words.push(...expanded.words);
      images.push(...expanded.images);
    } else {
      words.push(word);
    }
  }
  return { words: [...words, ...rest], images };
}
