// What is written to `.sdctl/open`: `[options=LIST ][NAME=]PATH`.
import { isAbsolute } from 'node:path';
import { quote, SdbcError } from '../../os/errors.js';
import { isRemote } from '../../storage/kinds.js';
import { formatOfIdentity } from '../../storage/qemu/formats.js';
import type { ImageChoices } from '../../storage/storage.js';
import { type ImageArgument, parseImageArgument } from '../image-argument.js';
import { type ImageOption, imageOptions } from '../image-options.js';
import { splitOptions } from '../option-list.js';
import type { Volume } from '../volumes.js';
import { nonsense, parseKeyword } from './input.js';

const OPTIONS = new Map<string, ImageOption>([...Object.entries(imageOptions), ['ro', imageOptions['read-only']]]);
const FORM = 'PATH or NAME=PATH with an absolute path, after any options, as in options=ro,format=raw data=/srv/a';

const isImage = (text: string): boolean => isAbsolute(text) || isRemote(text);

/**
 * Names and paths may hold spaces and commas, so `ro data=/a` and `key-file=/k /a` are images as they stand. Only what
 * cannot be an image is read in another way, and that is why the options have a word before them.
 */
export function parseOpenRequest(text: string): ImageArgument {
  const [, list, image] = /^options=(?=[a-z])((?:"[^"]*"|[^\s"])+)\s+(.*)$/is.exec(text) ?? [];
  if (list === undefined || isImage(list)) return parseImage(text);
  const parsed = parseImage(image);
  return { ...parsed, choices: { ...parsed.choices, ...Object.fromEntries(splitOptions(list).map(parseChoice)) } };
}

function parseImage(text: string): ImageArgument {
  const closedUp = isImage(text) ? text : text.replace(/^([^/=]*)=\s+/, (_, name: string) => `${name.trimEnd()}=`);
  const hasStrayOptions = !isImage(closedUp) && /^[^/=]*=/.test(closedUp) && /\s/.test(closedUp);
  if (hasStrayOptions && !isImage(closedUp.slice(closedUp.indexOf('=') + 1))) throw nonsense(text, FORM);
  return parseImageArgument(closedUp);
}

function parseChoice([name, word]: [string, string | undefined]): [keyof ImageChoices, string | true] {
  const option = OPTIONS.get(name);
  if (!option) throw nonsense(name, `one of the options ${[...OPTIONS.keys()].join(', ')}`);
  const { perImage, value, choices, respell = (typed) => typed } = option;
  if ((value === undefined) !== (word === undefined)) {
    throw nonsense(word === undefined ? name : `${name}=${word}`, value ? `${name}=${value}` : `${name} alone`);
  }
  if (word === undefined) return [perImage, true];
  if (value === 'FILE' && (!isAbsolute(word) || word.includes('\0'))) throw nonsense(word, 'an absolute path');
  return [perImage, choices ? parseKeyword(respell(word.toLowerCase()), choices) : word];
}

/** Opening an open disk only attaches it, which must not pass for having changed it. */
export function expectSameChoices({ name, disk, choices: earlier = {} }: Volume, wanted: ImageChoices = {}): void {
  const inForce: ImageChoices = { format: formatOfIdentity(disk.info.identity), readOnly: disk.readOnly };
  for (const [option, { perImage: key }] of Object.entries(imageOptions)) {
    if (wanted[key] === earlier[key] || (wanted[key] !== undefined && wanted[key] === inForce[key])) continue;
    const problem = `a disk named ${quote(name)} is open with another choice of ${option}`;
    throw new SdbcError('EEXIST', `${problem}; close it first, or write its name to attach`);
  }
}
