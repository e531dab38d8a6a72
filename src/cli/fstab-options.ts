// The options of an fstab line or of `-o`, as the words of `sdbc mount`.
import { splitOptions } from '../fs/option-list.js';
import { quote } from '../os/errors.js';
import { withoutSecrets } from '../os/secrets.js';
import { asUsage, type OptionSpec, UsageError } from './command.js';
import { mountOptions } from './table.js';

/** For mount(8) and systemd themselves, or without meaning for a directory of disks. */
const IGNORED =
  /^(?:x-.*|defaults|-netdev|nofail|comment|users|owner|group|async|dirsync|silent|loud|default-permissions|(?:no)?(?:auto|user|suid|dev|exec|mand|iversion|lazytime|(?:dir|rel|strict)?atime))$/;
/** Sources that name no image. */
const PLACEHOLDERS = ['sdbc', 'none'];

/** With `sloppy`, unknown options are passed over. */
export function expandOptionList(list: string, sloppy = false): { words: string[]; images: string[] } {
  const images: string[] = [];
  const words: string[] = [];
  let readOnly = false;
  for (const [name, value] of asUsage(() => splitOptions(list))) {
    if (name === 'remount') throw new UsageError('a mount cannot be remounted; unmount it, and mount it again');
    if (name === 'image') images.push(value ?? '');
    else if (name === 'ro' || name === 'rw') readOnly = name === 'ro';
    else if (name === 'sync') words.push('--hint=wrthru');
    else if (name !== 'options' && Object.hasOwn(mountOptions, name)) words.push(optionWord(name, value));
    else if (!IGNORED.test(name) && !sloppy) {
      // It may be the rest of a password or a query.
      if (withoutSecrets(list) !== list) {
        throw new UsageError(
          'an option is unknown; see "sdbc mount --help", and put a URL with a comma in double quotes',
        );
      }
      throw new UsageError(`${quote(name)} is not a mount option; use those of "sdbc mount --help", without the --`);
    }
  }
  return { words: [...words, ...(readOnly ? ['--read-only'] : [])], images };
}

export function mountWords(source: string, mountpoint: string, list: string, sloppy: boolean): string[] {
  const { words, images } = expandOptionList(list, sloppy);
  if (words.includes('--foreground'))
    throw new UsageError('mount(8) would wait for ever with foreground; leave it out');
  if (!PLACEHOLDERS.includes(source)) images.unshift(source);
  if (images.length === 0) throw new UsageError('no image was given; make it the source, or add image=PATH');
  return ['mount', ...words, '--', ...images, mountpoint];
}

function optionWord(name: string, value: string | undefined): string {
  const { value: expected, perImage } = (mountOptions as Record<string, OptionSpec>)[name];
  if (value === undefined ? !expected : expected || perImage) {
    return value === undefined ? `--${name}` : `--${name}=${value}`;
  }
  throw new UsageError(expected ? `write the option as ${name}=${expected}` : `the option ${name} takes no value`);
}
