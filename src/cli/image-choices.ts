// Shares the options of `imageOptions` out among the images of a command line.
import type { ImageArgument } from '../fs/image-argument.js';
import { type ImageOption, imageOptions } from '../fs/image-options.js';
import { quote } from '../os/errors.js';
import type { ImageChoices } from '../storage/storage.js';
import { optionalPath } from './arguments.js';
import { type PerImage, UsageError } from './command.js';

type Given = Readonly<Record<keyof typeof imageOptions, PerImage>>;

const OPTIONS = Object.entries(imageOptions) as [keyof Given, ImageOption][];

/** What was chosen for the disk `name` alone or, without a name, for every disk. */
export function choicesFor(given: Given, name?: string): ImageChoices {
  const entries = OPTIONS.flatMap(([flag, { perImage, value }]) => {
    const word = given[flag].get(name);
    if (word === undefined) return [];
    return [[perImage, value === 'FILE' ? optionalPath(word as string) : word]];
  });
  return Object.fromEntries(entries) as ImageChoices;
}

export function withChoices(images: readonly ImageArgument[], given: Given): ImageArgument[] {
  const names = images.map(({ name }) => name);
  for (const [flag] of OPTIONS) {
    const stranger = [...given[flag].keys()].find((name) => name !== undefined && !names.includes(name));
    if (stranger === undefined) continue;
    const known = `${names.slice(0, 8).map(quote).join(', ')}${names.length > 8 ? ' and so on' : ''}`;
    throw new UsageError(`--${flag} is given for ${quote(stranger)}, which is no disk's name; choose from ${known}`);
  }
  return images.map((image) => {
    const choices = choicesFor(given, image.name);
    return Object.keys(choices).length > 0 ? { ...image, choices } : image;
  });
}
