// qemu looks for an image's relative backing and data files beside the name that it is given, even if that is a link.
import { realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { filesNamedBy } from '../qemu/dependencies.js';
import type { ImageFormat } from '../qemu/formats.js';
import { directoryFor } from '../qemu/image-options.js';
import { inspect } from '../qemu/tools.js';

function resolved(path: string): Promise<string | undefined> {
  return realpath(path).catch(() => undefined);
}

/** The link at `path`, where going by it leads qemu to other files than going by `realPath` does, and they are there. */
export async function linkThatMatters(
  path: string,
  realPath: string,
  format: ImageFormat,
): Promise<string | undefined> {
  const directory = await resolved(dirname(path));
  if (directory === undefined || directory === dirname(realPath) || (await resolved(path)) !== realPath)
    return undefined;
  const link = join(directory, basename(path));
  const [byLink, byTarget] = await Promise.all([link, realPath].map((name) => filesFoundFrom(name, format)));
  return byLink?.every(Boolean) && byLink.join('\0') !== byTarget?.join('\0') ? link : undefined;
}

/** Whether these are names of one file under which it holds two different disks. */
export async function areTwoDisks(one: string, other: string, format: ImageFormat): Promise<boolean> {
  const realPath = one === other || format === 'raw' ? undefined : await resolved(one);
  if (realPath === undefined || realPath !== (await resolved(other))) return false;
  return (await linkThatMatters(one, realPath, format)) !== (await linkThatMatters(other, realPath, format));
}

async function filesFoundFrom(name: string, format: ImageFormat): Promise<(string | undefined)[] | undefined> {
  const info = await inspect(name, format).catch(() => undefined);
  return info && Promise.all(filesNamedBy(info, directoryFor(name)).map(resolved));
}
