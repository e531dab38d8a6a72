import yargs, { type Argv, type Options } from 'yargs';
import { type CommandSpec, type OptionSpec, summaryOf, synopsisOf } from './command.js';
import { commands } from './table.js';

const HELP_COLUMNS = 110;

function baseParser(usage: string, examples: CommandSpec['examples']): Argv {
  return yargs()
    .scriptName('sdbc')
    .locale('en')
    .help(false)
    .version(false)
    .usage(usage)
    .example(examples.map(([line, explanation]) => [line, explanation] as const))
    .wrap(Math.min(HELP_COLUMNS, process.stdout.columns || HELP_COLUMNS));
}

function yargsOption(option: OptionSpec): Options {
  if (option.value === undefined) return { type: 'boolean', describe: option.summary };
  return {
    type: 'string',
    describe: `${option.value}: ${summaryOf(option)}`,
    ...(option.default !== undefined && { default: option.default }),
  };
}

export function commandHelp(name: string, command: CommandSpec): Promise<string> {
  const usage = `Usage: ${synopsisOf(name, command)}\n\n${command.summary}.`;
  const parser = baseParser(usage, command.examples);
  for (const [flag, option] of Object.entries(command.options)) parser.option(flag, yargsOption(option));
  return parser.option('help', { ...yargsOption({ summary: 'Show this help' }), alias: 'h' }).getHelp();
}

export function overview(): Promise<string> {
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
