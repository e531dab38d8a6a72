// Completion scripts, from the table that gives the help. They run no sdbc, so a key press costs nothing.
import { quote, shellWord } from '../os/errors.js';
import { type Invocation, UsageError } from './command.js';
import { printLine } from './output.js';
import { commands } from './table.js';

const TAKES_PATH = ['FILE', 'DIR', 'COMMAND'];
const COMMAND_NAMES = Object.keys(commands).join(' ');

function bash(): string {
  const optionCases = Object.entries(commands).map(([name, { aliases = [], options }]) => {
    const flags = [...Object.keys(options), 'help'].map((flag) => `--${flag}`);
    return `    ${[name, ...aliases].join('|')}) words='${flags.join(' ')}' ;;`;
  });
  const valueCases = Object.values(commands)
    .flatMap(({ options }) => Object.entries(options))
    .flatMap(([flag, { value, choices = [] }]) => {
      if (value === undefined || TAKES_PATH.includes(value)) return [];
      return `    *:--${flag}) words='${choices.join(' ')}' ;;`;
    });
  return `_sdbc() {
  local word=\${COMP_WORDS[COMP_CWORD]} before=\${COMP_WORDS[COMP_CWORD-1]} words=
  # bash cuts --option=value into three words.
  [ "$word" = = ] && word=
  [ "$before" = = ] && before=\${COMP_WORDS[COMP_CWORD-2]}
  [[ $word = -* ]] && case \${COMP_WORDS[1]} in
${optionCases.join('\n')}
  esac
  case $COMP_CWORD:$before in
    1:*) words='${COMMAND_NAMES} --help --version' ;;
    2:help) words='${COMMAND_NAMES}' ;;
    2:completion) words='${SHELL_NAMES}' ;;
${[...new Set(valueCases)].join('\n')}
  esac
  COMPREPLY=($(compgen -W "$words" -- "$word"))
}
complete -o default -F _sdbc sdbc`;
}

function zsh(): string {
  return `autoload -Uz bashcompinit && bashcompinit\n${bash()}`;
}

function fish(): string {
  const lines = Object.entries(commands).flatMap(([name, { aliases = [], summary, options }]) => [
    `-n __fish_use_subcommand -f -a ${name} -d ${shellWord(summary)}`,
    ...Object.entries(options).map(([flag, { letter, value, choices = [], summary }]) => {
      const argument = value === undefined ? '' : TAKES_PATH.includes(value) ? ' -r' : ` -x -a '${choices.join(' ')}'`;
      return `-n '__fish_seen_subcommand_from ${[name, ...aliases].join(' ')}' -l ${flag}${letter ? ` -s ${letter}` : ''}${argument} -d ${shellWord(summary)}`;
    }),
  ]);
  const shells = `-n '__fish_seen_subcommand_from completion' -f -a '${SHELL_NAMES}'`;
  return [...lines, shells, '-l help'].map((line) => `complete -c sdbc ${line}`).join('\n');
}

const SHELLS = new Map(Object.entries({ bash, zsh, fish }));
const SHELL_NAMES = [...SHELLS.keys()].join(' ');

/** It takes a path too, so that `$SHELL` will do. */
export function run({ operands: [shell] }: Invocation): void {
  const script = SHELLS.get(shell.replace(/.*\//, '').toLowerCase());
  if (!script) throw new UsageError(`there is no completion for ${quote(shell)}; choose from ${SHELL_NAMES}`);
  printLine(script());
}
