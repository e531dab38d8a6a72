// A server that looks into its own mount waits for itself, for ever. So what a mount needs is refused under its
// mountpoint, and what its processes would merely search there is taken out of their environment.
import { tmpdir } from 'node:os';
import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { placesFor } from '../cache/store/place.js';
import { isRemote, localPathOf } from '../storage/kinds.js';
import { FILE_VARIABLES } from '../os/environment.js';
import { quote, SdbcError } from '../os/errors.js';
import { listMounts, resolveMountpoint } from '../os/mount.js';
import { isInside, resolvesInto } from '../os/paths.js';
import type { ImageChoices } from '../storage/storage.js';
import type { MountConfig } from './config.js';

/** The variables that send the loader, libc, Node.js, qemu or Ceph to a file. */
const SEARCHED =
  /^(?:PATH|HOME|TMPDIR|TMP|TEMP|TZ|TZDIR|LOCPATH|NLSPATH|GCONV_PATH)$|^(?:LD|DYLD|NODE|OPENSSL|SSL|GNUTLS|QEMU|CEPH|XDG)_/;

const CHOSEN_FILES = [
  ['keyFile', 'a key file'],
  ['headerFile', 'a header file'],
  ['overlay', 'an overlay'],
] as const;

/** Not path.resolve, which would cancel `mountpoint/..` although the kernel walks it. */
const from = (directory: string, path: string): string => (isAbsolute(path) ? path : `${directory}/${path}`);

export async function refuseHiddenPaths(config: MountConfig): Promise<void> {
  const { mountpoint, stateDir } = config;
  const refuse = (path: string, what: string): never => {
    const cause = `mounting on ${quote(mountpoint)} would hide ${quote(path)}, ${what}`;
    throw new SdbcError('EINVAL', `${cause}; choose another mountpoint`);
  };
  const mounts = listMounts();
  for (const path of config.images.flatMap((image) => localPathOf(image.path) ?? [])) {
    if (isInside(resolveMountpoint(path, mounts), mountpoint)) refuse(path, 'an image');
  }
  const chosen: ImageChoices[] = [config, ...config.images.map(({ choices = {} }) => choices)];
  for (const [key, what] of CHOSEN_FILES) {
    for (const path of new Set(chosen.map((choices) => choices[key]))) {
      if (path !== undefined && (await resolvesInto(path, mountpoint))) refuse(path, what);
    }
  }
  const variables = config.images.some(({ path }) => isRemote(path)) ? FILE_VARIABLES : [];
  const fence = config.pair?.fence;
  const needed = {
    ...Object.fromEntries(variables.map((name) => [`which ${name} names`, process.env[name] || undefined])),
    'the state directory': stateDir,
    'the cache directory': config.cacheDir?.path,
    'the log': config.logFile,
    'the directory of safe stores': placesFor(stateDir).memoryDir,
    'the generation directory': config.generationDir,
    'the directory in which the fence command runs': fence?.cwd,
    'the fence command': fence?.words[0].includes('/') ? from(fence.cwd, fence.words[0]) : undefined,
    'which runs sdbc': process.execPath,
    'a part of sdbc': fileURLToPath(import.meta.url),
    'which sdbc needs': fileURLToPath(import.meta.resolve('koffi')),
  };
  for (const [what, path] of Object.entries(needed)) {
    if (path !== undefined && (await resolvesInto(path, mountpoint))) refuse(path, what);
  }
}

/** Changes this process, and so all that it starts. Returns the names of the variables that led into the mount. */
export async function keepOutOfMount({ mountpoint, stateDir, storeDir, pair }: MountConfig): Promise<string[]> {
  const { env } = process;
  process.chdir('/');
  if (storeDir !== undefined) env.SDBC_STORE_DIR = storeDir;
  const directories = ['/', ...(pair?.fence ? [pair.fence.cwd] : [])];
  // An entry is a path, or options with paths among them.
  const leadsIn = async (entry: string): Promise<boolean> => {
    const words = new Set([entry, ...entry.split(/[\s=]+/).filter((word) => isAbsolute(word))]);
    const paths = [...words].flatMap((word) => directories.map((directory) => from(directory, word)));
    return (await Promise.all(paths.map((path) => resolvesInto(path, mountpoint)))).includes(true);
  };
  const changed: string[] = [];
  const clean = async (name: string): Promise<void> => {
    const entries = (env[name] as string).split(':');
    const hidden = await Promise.all(entries.map(leadsIn));
    if (!hidden.includes(true)) return;
    changed.push(name);
    if (hidden.includes(false)) env[name] = entries.filter((_, index) => !hidden[index]).join(':');
    else delete env[name];
  };
  await Promise.all(Object.keys(env).flatMap((name) => (SEARCHED.test(name) ? clean(name) : [])));
  // Without these two, programs fall back on places that may be the very same.
  if (changed.includes('HOME')) env.HOME = stateDir;
  if (await leadsIn(tmpdir())) env.TMPDIR = stateDir;
  return changed.sort();
}
