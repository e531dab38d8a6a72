import { type CommandSpec, type OptionSpec, spellingOf, summaryOf, synopsisOf } from './command.js';
import { commands } from './table.js';

const HELP_COLUMNS = 80;
/** Where the text beside a term begins. */
const TEXT_COLUMN = 28;

/** Breaks at spaces only, so that a word can be copied and searched for. */
function wrap(text: string, indent = 0): string {
  const columns = Math.min(HELP_COLUMNS, process.stdout.columns || HELP_COLUMNS);
  const lines = text.match(new RegExp(`\\S.{0,${Math.max(columns - indent, 20) - 1}}(?= |$)|\\S+`, 'g')) ?? [];
  return lines.map((line) => ' '.repeat(indent) + line).join('\n');
}

/** A long term has a line of its own. */
function item(term: string, text: string): string {
  const [head, body] = [`  ${term}`, wrap(text, TEXT_COLUMN)];
  return head.length + 2 > TEXT_COLUMN ? `${head}\n${body}` : head + body.slice(head.length);
}

function optionItem([flag, option]: [string, OptionSpec]): string {
  const fallback = option.default === undefined ? '' : ` (default: ${option.default})`;
  return item(spellingOf(flag, option), summaryOf(option) + fallback);
}

function page(
  usage: string,
  summary: string,
  sections: Record<string, string[]>,
  examples: CommandSpec['examples'],
): string {
  const Examples = examples.map(([line, explanation]) => `  ${line}\n${wrap(explanation, 6)}`);
  const parts = Object.entries({ ...sections, Examples }).map(([title, items]) => [`${title}:`, ...items].join('\n'));
  return [`Usage: ${usage}`, wrap(`${summary}.`), ...parts].join('\n\n');
}

export function commandHelp(name: string, command: CommandSpec): string {
  const Options = [...Object.entries(command.options).map(optionItem), item('-h, --help', 'Show this help')];
  return page(synopsisOf(name, command), command.summary, { Options }, command.examples);
}

export function overview(): string {
  const Commands = Object.entries(commands).map(([name, { operands, summary, aliases = [] }]) =>
    item(['sdbc', name, ...operands].join(' '), summary + aliases.map((alias) => ` (also: ${alias})`).join('')),
  );
  const Options = [
    item('-h, --help', 'Show this help, or after a command its options'),
    item('--version', 'Show the version'),
  ];
  const examples = Object.values(commands).flatMap((command) => command.examples.slice(0, 1));
  const summary = 'Mount disk images as files behind a write-back block cache';
  return page('sdbc COMMAND [options]', summary, { Commands, Options }, examples);
}
