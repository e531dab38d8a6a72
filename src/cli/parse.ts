import yargs, { type Argv, type Options } from 'yargs';
import { quote } from '../os/errors.js';
import { type CommandSpec, type OptionSpec, summaryOf, synopsisOf, UsageError } from './command.js';
import { commands } from './table.js';
import { refuseCarriageReturn, refuseMisspeltOptions } from './typos.js';

export type Request =
  | { readonly kind: 'help'; readonly text: string }
  | { readonly kind: 'version' }
  | { readonly kind: 'run'; readonly command: CommandSpec; readonly invocation: unknown };

const HELP_COLUMNS = 110;

/** Each setting turns off a guess that would change a user's text: `007` and `a.b` are names. */
const LITERAL_PARSING = {
  'boolean-negation': false,
  'camel-case-expansion': false,
  'dot-notation': false,
  'parse-numbers': false,
  'parse-positional-numbers': false,
};

function baseParser(usage: string, examples: CommandSpec['examples']): Argv {
  // The built-in help would also claim a last operand that happens to be called "help".
  return yargs()
    .scriptName('sdbc')
    .locale('en')
    .parserConfiguration(LITERAL_PARSING)
    .help(false)
    .version(false)
    .usage(usage)
    .example(examples.map(([line, explanation]) => [line, explanation] as const))
    .wrap(Math.min(HELP_COLUMNS, process.stdout.columns || HELP_COLUMNS));
}

function yargsOption(option: OptionSpec): Options {
  // With no argument allowed, "--read-only=yes" is refused where it would otherwise mean false.
  if (option.value === undefined) return { type: 'boolean', nargs: 0, describe: option.summary };
  return {
    type: 'string',
    nargs: 1,
    describe: `${option.value}: ${summaryOf(option)}`,
    ...(option.default !== undefined && { default: option.default }),
  };
}

function commandParser(name: string, command: CommandSpec): Argv {
  const usage = `Usage: ${synopsisOf(name, command)}\n\n${command.summary}.`;
  const parser = baseParser(usage, command.examples);
  for (const [flag, option] of Object.entries(command.options)) parser.option(flag, yargsOption(option));
  return parser
    .option('help', { ...yargsOption({ summary: 'Show this help' }), alias: 'h' })
    .strictOptions()
    .fail((message) => {
      throw new UsageError(`${message.charAt(0).toLowerCase()}${message.slice(1)}; see "sdbc ${name} --help"`);
    });
}

function overview(): Promise<string> {
  const parser = baseParser(
    'Usage: sdbc COMMAND [options]\n\nMount disk images as files behind a write-back block cache.',
    Object.values(commands).flatMap((command) => command.examples.slice(0, 1)),
  );
  for (const [name, command] of Object.entries(commands)) {
    parser.command([[name, ...command.operands].join(' '), ...(command.aliases ?? [])], command.summary);
  }
  return parser
    .option('help', { alias: 'h', describe: 'Show this help, or after a command its options' })
    .option('version', { describe: 'Show the version' })
    .getHelp();
}

function checkedWord(flag: string, option: OptionSpec, word: string): string {
  if (word === '') throw new UsageError(`--${flag} is empty; give it a ${option.value}`);
  if (option.value === 'FILE' || option.value === 'DIR') refuseCarriageReturn(word);
  if (!option.choices) return word;
  const typed = word.trim().toLowerCase();
  const keyword = option.respell?.(typed) ?? typed;
  if (option.choices.includes(keyword)) return keyword;
  throw new UsageError(`--${flag} cannot be ${quote(word)}; choose from ${option.choices.join(', ')}`);
}

function optionValue(flag: string, option: OptionSpec, given: unknown): unknown {
  if (option.value === undefined) return given !== undefined;
  const words = [given ?? []].flat() as string[];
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
  if (given.length > expected.length && !expected.some((operand) => operand.endsWith('...'))) {
    throw new UsageError(`${quote(given[expected.length])} is one word too many; ${usage}`);
  }
  given.forEach(refuseCarriageReturn);
  if (given.includes('')) throw new UsageError(`an argument is empty; ${usage}`);
}

function findCommand(word: string | undefined): [name: string, command: CommandSpec] {
  const found = Object.entries(commands).find(([name, { aliases = [] }]) => [name, ...aliases].includes(word ?? ''));
  if (found) return found;
  const cause = word === undefined ? 'no command was given' : `${quote(word)} is not a command`;
  throw new UsageError(`${cause}; begin with one of ${Object.keys(commands).join(', ')}, or see "sdbc --help"`);
}

export async function parseCommandLine(args: readonly string[]): Promise<Request> {
  const [first, ...rest] = args;
  if (['--version', '-V', 'version'].includes(first)) return { kind: 'version' };
  if (['--help', '-h', 'help'].includes(first)) {
    return rest.length > 0 ? parseCommandLine([rest[0], '--help']) : { kind: 'help', text: await overview() };
  }

  const [name, command] = findCommand(first);
  refuseMisspeltOptions(rest, [...Object.keys(command.options), 'help']);
  const parsed = commandParser(name, command).parseSync(rest);
  if ('help' in parsed) return { kind: 'help', text: await commandParser(name, command).getHelp() };

  const operands = parsed._.map(String);
  const options = Object.fromEntries(
    Object.entries(command.options).map(([flag, option]) => [flag, optionValue(flag, option, parsed[flag])]),
  );
  checkOperands(name, command, operands);
  return { kind: 'run', command, invocation: { operands, options } };
}
