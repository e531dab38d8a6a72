// The options of an fstab line, as the words of `sdbc mount`.
import { quote } from '../os/errors.js';
import { type OptionSpec, UsageError } from './command.js';
import { mountOptions } from './table.js';

/** For mount(8) and systemd themselves, or without meaning for a directory of disks. */
const IGNORED =
  /^(?:x-.*|defaults|-netdev|nofail|comment|users|owner|group|async|dirsync|silent|loud|default-permissions|(?:no)?(?:auto|user|suid|dev|exec|mand|iversion|lazytime|(?:dir|rel|strict)?atime))$/;
/** Sources that name no image. */
const PLACEHOLDERS = ['sdbc', 'none'];

/** Commas part the options, except within double quotes. */
function splitOptions(list: string): [name: string, value: string | undefined][] {
  if (list.split('"').length % 2 === 0) throw new UsageError(`the options ${quote(list)} have an unclosed quote`);
  return (list.match(/(?:"[^"]*"|[^,])+/g) ?? []).map((option) => {
    const [, name, value] = /^([^=]*)(?:=(.*))?$/s.exec(option) as (string | undefined)[];
    return [(name as string).trim().toLowerCase().replaceAll('_', '-'), value?.replace(/^"(.*)"$/s, '$1')];
  });
}

/** With `sloppy`, unknown options are passed over. */
export function mountWords(source: string, mountpoint: string, list: string, sloppy: boolean): string[] {
  const images = PLACEHOLDERS.includes(source) ? [] : [source];
  const words: string[] = [];
  let readOnly = false;
  for (const [name, value] of splitOptions(list)) {
    if (name === 'remount') throw new UsageError('a mount cannot be remounted; unmount it, and mount it again');
    if (name === 'foreground') throw new UsageError('mount(8) would wait for ever with foreground; leave it out');
    if (name === 'image') images.push(value ?? '');
    else if (name === 'ro' || name === 'rw') readOnly = name === 'ro';
    else if (name === 'sync') words.push('--hint=wrthru');
    else if (Object.hasOwn(mountOptions, name)) words.push(optionWord(name, value));
    else if (!IGNORED.test(name) && !sloppy) {
      throw new UsageError(`${quote(name)} is not a mount option; use those of "sdbc mount --help", without the --`);
    }
  }
  if (images.length === 0) throw new UsageError('no image was given; make it the source, or add image=PATH');
  return ['mount', ...words, ...(readOnly ? ['--read-only'] : []), '--', ...images, mountpoint];
}

function optionWord(name: string, value: string | undefined): string {
  const expected = (mountOptions as Record<string, OptionSpec>)[name].value;
  if ((expected === undefined) === (value === undefined))
    return value === undefined ? `--${name}` : `--${name}=${value}`;
  throw new UsageError(expected ? `write the option as ${name}=${expected}` : `the option ${name} takes no value`);
}
