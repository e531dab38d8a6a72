// Shares the options of `imageOptions` out among the images of a command line.
import type { ImageArgument } from '../fs/image-argument.js';
import { type ImageOption, imageOptions } from '../fs/image-options.js';
import { quote } from '../os/errors.js';
import type { ImageChoices } from '../storage/storage.js';
import { optionalPath } from './arguments.js';
import { type PerImage, UsageError } from './command.js';

type Given = Readonly<Record<keyof typeof imageOptions, PerImage>>;

const OPTIONS = Object.entries(imageOptions) as [keyof Given, ImageOption][];

/** What was chosen for the disk `name` or, without a name, for the mount and every disk that it will have. */
export function choicesFor(given: Given, name?: string): ImageChoices {
  const entries = OPTIONS.flatMap(([flag, { perImage, value, isNotInherited }]) => {
    if (isNotInherited && name === undefined) return [];
    const word = given[flag].get(name) ?? (isNotInherited && given[flag].get(undefined));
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
  if (given.overlay.has(undefined) && images.length > 1) {
    throw new UsageError('each image needs an overlay of its own; write --overlay NAME=FILE');
  }
  return images.map((image) => {
    const choices = { ...image.choices, ...choicesFor(given, image.name) };
    if (choices.overlay !== undefined && (choices.snapshot || given.snapshot.has(undefined))) {
      throw new UsageError(`${quote(image.name)} cannot have both --overlay and --snapshot; choose one`);
    }
    return Object.keys(choices).length > 0 ? { ...image, choices } : image;
  });
}
