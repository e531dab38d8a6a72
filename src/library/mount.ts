// From what a program passes to `mount` to a mount's configuration.
import { resolve } from 'node:path';
import type { MountConfig } from '../daemon/config.js';
import { prepare } from '../daemon/launch.js';
import type { PairMaker } from '../daemon/pairing.js';
import { type ImageArgument, parseImageArgument } from '../fs/image-argument.js';
import { makePair } from '../mirror/library.js';
import { quote, SdbcError, toSdbcError } from '../os/errors.js';
import { resolveMountpoint } from '../os/mount.js';
import { choicesIn, refuseOverlay } from '../storage/choices.js';
import { customStorage, isCustom } from '../storage/custom.js';
import type { Storage } from '../storage/storage.js';
import { addressOf, isUrl } from '../storage/url.js';
import { checkOptions } from './check-options.js';
import type { Mount, MountDisk, MountImage, MountOptions } from './options.js';
import { ProgramMount } from './program-mount.js';

export async function mountInProgram(disks: readonly MountDisk[], at: string, options: MountOptions): Promise<Mount> {
  if (!Array.isArray(disks) || typeof at !== 'string' || at === '') {
    throw new SdbcError('EINVAL', 'mount takes an array of disks, and then the path of a directory');
  }
  // libfuse's bindings serve one mount in a process, and then keep that process from ending.
  if (process.platform !== 'linux') throw new SdbcError('ENOTSUP', 'mount() needs Linux; run "sdbc mount" here');
  const { onNotice, pair, staleData, ...cache } = checkOptions(options);
  const { readOnly = false, partitions = false, allowOther = false, offline, snapshot } = options;
  if ((options as Partial<MountImage>).overlay !== undefined) {
    throw new SdbcError('EINVAL', 'an overlay belongs to one image; give that as { path, overlay }');
  }

  const custom = new Map<string, Storage>();
  const images = disks.map((disk: MountDisk): ImageArgument => {
    if (!isCustom(disk)) return imageArgument(typeof disk === 'string' || isUrl(disk) ? { path: disk } : disk);
    refuseOverlay(disk.name, { snapshot, ...disk });
    custom.set(disk.name, customStorage(disk, readOnly));
    return { name: checkName(disk.name), path: disk.name };
  });
  const twice = images.find(({ name }, index) => images.findIndex((other) => other.name === name) < index);
  if (twice) throw new SdbcError('EEXIST', `two disks are named ${quote(twice.name)}; give each a name of its own`);

  const config: MountConfig = {
    ...{ ...cache, images, readOnly, partitions, allowOther, offline, snapshot },
    ...{ hints: 0, transport: 'kernel', poll: true, faults: false, logLevel: 'info' },
    mountpoint: resolveMountpoint(at),
    generationDir: pair?.generationDir && resolve(pair.generationDir),
  };
  const pairMaker: PairMaker | undefined = pair && ((node, reporter) => makePair(node, pair, cache.stateDir, reporter));
  const undo = await prepare({ ...config, images: images.filter(({ path }) => !custom.has(path)) }, { onNotice });
  try {
    return await new ProgramMount(config, custom, onNotice, staleData).start(pairMaker);
  } catch (error) {
    undo();
    throw toSdbcError(error);
  }
}

function imageArgument(image: MountImage): ImageArgument {
  const address = addressOf(image?.path);
  const { name = address.name, exclusive } = image;
  const choices = { ...choicesIn(image, address.url), exclusive };
  return { name: checkName(name), path: address.location, choices };
}

/** A name is good if a file of that name would keep it. */
function checkName(name: string): string {
  try {
    if (parseImageArgument(`/${name}`).name === name) return name;
  } catch {
    // Its cure is the command line's.
  }
  throw new SdbcError('EINVAL', `a disk on a mount cannot be named ${quote(name)}; give it a plain file name`);
}
