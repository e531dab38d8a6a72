// The manual page, in roff, from the table that gives the help.
import { type CommandSpec, type OptionSpec, spellingOf, summaryOf, synopsisOf } from './command.js';
import { manifest } from './manifest.js';
import { printLine } from './output.js';
import { commands } from './table.js';

function roff(text: string): string {
  const escapes: Record<string, string> = { '\\': '\\e', '-': '\\-', "'": '\\(aq', '~': '\\(ti' };
  return text.replace(/[\\'~-]/g, (character) => escapes[character]).replace(/^\./, '\\&.');
}

function item(term: string, text: string): string[] {
  return ['.TP', `\\fB${roff(term)}\\fR`, roff(text)];
}

function optionItem([flag, option]: [string, OptionSpec]): string[] {
  const fallback = option.default === undefined ? '' : ` The default is ${option.default}.`;
  return item(spellingOf(flag, option), `${summaryOf(option)}.${fallback}`);
}

function commandSection([name, command]: [string, CommandSpec]): string[] {
  const aliases = (command.aliases ?? []).map((alias) => ` Also called ${alias}.`);
  return [
    `.SS ${roff(synopsisOf(name, command))}`,
    roff(`${command.summary}.${aliases.join('')}`),
    ...Object.entries(command.options).flatMap(optionItem),
  ];
}

export function run(): void {
  const examples = Object.values(commands).flatMap((command) => command.examples);
  const page = [
    `.TH SDBC 1 "" "sdbc ${manifest.version}" "User Commands"`,
    '.nh',
    '.ad l',
    '.SH NAME',
    `sdbc \\- ${roff(manifest.description)}`,
    '.SH SYNOPSIS',
    '.nf',
    ...Object.entries(commands).map(([name, command]) => roff(synopsisOf(name, command))),
    '.fi',
    '.SH DESCRIPTION',
    'sdbc shows disk images as files, through FUSE. Scripts steer its cache through the files in MOUNTPOINT/.sdctl.',
    'A SIZE is a number with an optional unit, K, M, G, T or P, in powers of 1024.',
    '.SH COMMANDS',
    ...Object.entries(commands).flatMap(commandSection),
    '.SH EXIT STATUS',
    '0 for done, 1 for failed and 2 for wrong usage. An error is one line on stderr.',
    '.SH EXAMPLES',
    ...examples.flatMap(([line, explanation]) => item(line, `${explanation}.`)),
    '.SH SEE ALSO',
    "fstab(5), mount(8), and the manual in the package's docs directory.",
  ];
  printLine(page.join('\n'));
}
