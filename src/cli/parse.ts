import parser from 'yargs-parser';
import { quote } from '../os/errors.js';
import { type CommandSpec, type OptionSpec, type PerImage, UsageError } from './command.js';
import { writeOut } from './short-forms.js';
import { type CommandName, commands } from './table.js';
import { refuseCarriageReturn, refuseMisspeltOptions } from './typos.js';

export type Request =
  | { readonly kind: 'help'; readonly text: string }
  | { readonly kind: 'version' }
  | { readonly kind: 'run'; readonly name: CommandName; readonly invocation: unknown };

/** Each setting turns off a guess that would change a user's text: `007` and `a.b` are names. */
const LITERAL_PARSING = {
  'boolean-negation': false,
  'camel-case-expansion': false,
  'dot-notation': false,
  'parse-numbers': false,
  'parse-positional-numbers': false,
};

/** The value of a per-image flag that names no disk, and so leaves the next word alone. No name has a slash. */
const EVERY_DISK = '/';

function markBareFlags({ options }: CommandSpec, words: string[]): string[] {
  const bare = Object.keys(options).filter((flag) => options[flag].perImage && !options[flag].value);
  const end = words.includes('--') ? words.indexOf('--') : words.length;
  return words.map((word, at) =>
    at < end && bare.some((flag) => word === `--${flag}`) ? `${word}=${EVERY_DISK}` : word,
  );
}

function parseWords(name: string, { options }: CommandSpec, words: string[]): parser.Arguments {
  const flags = Object.keys(options);
  const takesValue = (flag: string): boolean => (options[flag].value ?? options[flag].perImage) !== undefined;
  const { argv, error } = parser.detailed(words, {
    configuration: LITERAL_PARSING,
    alias: { help: 'h' },
    string: flags.filter(takesValue),
    boolean: ['help', ...flags.filter((flag) => !takesValue(flag))],
    // With no argument allowed, "--faults=yes" is refused where it would otherwise mean false.
    narg: { help: 0, ...Object.fromEntries(flags.map((flag) => [flag, Number(takesValue(flag))])) },
  });
  const unknown = Object.keys(argv).filter((key) => !['_', 'help', 'h', ...flags].includes(key));
  const problem = error?.message ?? (unknown.length > 0 ? `Unknown argument: ${unknown.join(', ')}` : undefined);
  if (problem === undefined) return argv;
  throw new UsageError(`${problem.charAt(0).toLowerCase()}${problem.slice(1)}; see "sdbc ${name} --help"`);
}

function checkedWord(flag: string, option: OptionSpec, word: string): string {
  if (word === '') throw new UsageError(`--${flag} is empty; give it a ${option.value ?? 'NAME'}`);
  if (option.value === 'FILE' || option.value === 'DIR') refuseCarriageReturn(word);
  if (!option.choices) return word;
  const typed = word.trim().toLowerCase();
  const keyword = option.respell?.(typed) ?? typed;
  if (option.choices.includes(keyword)) return keyword;
  throw new UsageError(`--${flag} cannot be ${quote(word)}; choose from ${option.choices.join(', ')}`);
}

/** As in an IMAGE, an `=` after a slash belongs to the path. */
function perImageValue(flag: string, option: OptionSpec, words: readonly string[]): PerImage {
  const entryOf = (word: string): [string | undefined, string | true] => {
    if (option.value === undefined) return [word === EVERY_DISK ? undefined : checkedWord(flag, option, word), true];
    const [, name, value] = /^(?:([^/]*)=)?(.*)$/s.exec(word) as string[];
    return [name, checkedWord(flag, option, value)];
  };
  return new Map(words.map(entryOf));
}

function optionValue(flag: string, option: OptionSpec, given: unknown): unknown {
  const words = [given ?? []].flat() as string[];
  if (option.perImage) return perImageValue(flag, option, words);
  if (option.value === undefined) return given !== undefined;
  const checked = (option.repeatable ? words.flatMap((word) => word.trim().split(/[\s,]+/)) : words).map((word) =>
    checkedWord(flag, option, word),
  );
  return option.repeatable ? checked : checked.at(-1);
}

function checkOperands(name: string, { operands: expected }: CommandSpec, given: readonly string[]): void {
  const usage = `usage: ${['sdbc', name, ...expected].join(' ')}`;
  if (given.length < expected.filter((operand) => !operand.startsWith('[')).length) {
    throw new UsageError(`${expected[given.length].replace('...', '')} is missing; ${usage}`);
  }
  if (given.length > expected.length && !expected.some((operand) => operand.includes('...'))) {
    throw new UsageError(`${quote(given[expected.length])} is one word too many; ${usage}`);
  }
  given.forEach(refuseCarriageReturn);
  if (given.includes('')) throw new UsageError(`an argument is empty; ${usage}`);
}

function findCommand(word: string | undefined): [name: CommandName, command: CommandSpec] {
  const found = Object.entries(commands).find(([name, { aliases = [] }]) => [name, ...aliases].includes(word ?? ''));
  if (found) return found as [CommandName, CommandSpec];
  const cause = word === undefined ? 'no command was given' : `${quote(word)} is not a command`;
  throw new UsageError(`${cause}; begin with one of ${Object.keys(commands).join(', ')}, or see "sdbc --help"`);
}

export async function parseCommandLine(args: readonly string[]): Promise<Request> {
  const [first, ...rest] = args;
  if (['--version', '-V', 'version'].includes(first)) return { kind: 'version' };
  if (['--help', '-h', 'help'].includes(first)) {
    return rest.length > 0
      ? parseCommandLine([rest[0], '--help'])
      : { kind: 'help', text: (await import('./help.js')).overview() };
  }

  const [name, command] = findCommand(first);
  refuseMisspeltOptions(rest, [...Object.keys(command.options), 'help']);
  const { words, images } = writeOut(command, rest);
  const parsed = parseWords(name, command, markBareFlags(command, words));
  if ('help' in parsed) return { kind: 'help', text: (await import('./help.js')).commandHelp(name, command) };

  const operands = [...images, ...parsed._.map(String)];
  const options = Object.fromEntries(
    Object.entries(command.options).map(([flag, option]) => [
      flag,
      optionValue(flag, option, parsed[flag] ?? option.default),
    ]),
  );
  checkOperands(name, command, operands);
  return { kind: 'run', name, invocation: { operands, options } };
}
