import { messageOf } from '../os/errors.js';

/** Wrong usage, as opposed to a failure: the exit status is 2. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}

/** For a parser of a lower layer, whose refusal is wrong usage here. */
export function asUsage<Result>(parse: () => Result): Result {
  try {
    return parse();
  } catch (error) {
    throw new UsageError(messageOf(error), { cause: error });
  }
}

export interface OptionSpec {
  readonly summary: string;
  /** Its short form. */
  readonly letter?: string;
  /** Set if it may be given for one disk: as `--option NAME=VALUE`, or a flag as `--flag=NAME`. */
  readonly perImage?: string;
  /** What the value is called in help. An option without one is a flag. */
  readonly value?: string;
  readonly choices?: readonly string[];
  /** Turns other common spellings into those of `choices`. */
  readonly respell?: (word: string) => string;
  readonly default?: string;
  /** Whether values add up, given again or separated by commas or spaces. Otherwise the last one counts. */
  readonly repeatable?: true;
}

export interface CommandSpec {
  readonly summary: string;
  readonly aliases?: readonly string[];
  /** Operands in order. One of them may end in `...` and then takes one or more words; `[LAST]` and `[LAST...]` are optional. */
  readonly operands: readonly string[];
  readonly options: Readonly<Record<string, OptionSpec>>;
  readonly examples: readonly (readonly [command: string, explanation: string])[];
}

export function synopsisOf(name: string, { operands, options }: CommandSpec): string {
  return ['sdbc', name, ...(Object.keys(options).length > 0 ? ['[options]'] : []), ...operands].join(' ');
}

/** Such as `-r, --read-only[=NAME]`. */
export function spellingOf(flag: string, { letter, value, perImage }: OptionSpec): string {
  const argument = value ? ` ${perImage ? '[NAME=]' : ''}${value}` : perImage ? '[=NAME]' : '';
  return `${letter ? `-${letter}, ` : ''}--${flag}${argument}`;
}

export function summaryOf({ summary, choices }: OptionSpec): string {
  return choices ? `${summary} (${choices.join(', ')})` : summary;
}

type Word<Option> = Option extends { choices: readonly (infer Choice)[] } ? Choice : string;

/** An option's values by disk name. The one for every disk is under `undefined`. */
export type PerImage = ReadonlyMap<string | undefined, string | true>;

type OptionValue<Option> = Option extends { perImage: string }
  ? PerImage
  : Option extends { repeatable: true }
    ? readonly Word<Option>[]
    : Option extends { default: string }
      ? Word<Option>
      : Option extends { value: string }
        ? Word<Option> | undefined
        : boolean;

/** A command line that has been checked against a command's operands and options. */
export interface Invocation<Options = Record<string, never>> {
  readonly operands: readonly string[];
  readonly options: { readonly [Name in keyof Options]: OptionValue<Options[Name]> };
}
