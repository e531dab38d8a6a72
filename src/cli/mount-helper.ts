// What mount(8) and umount(8) run for this type of filesystem. The first argument is the name that it was called by.
import { parseArgs } from 'node:util';
import { readStatus } from '../daemon/client.js';
import { choicesInForce, type MountConfig } from '../daemon/config.js';
import { mountInBackground } from '../daemon/launch.js';
import { StillHeld, unmountAndWait } from '../daemon/unmount.js';
import { codeOf } from '../os/errors.js';
import { findMount, resolveMountpoint, unmount } from '../os/mount.js';
import { defaultStateDir } from '../os/state-dir.js';
import { isRemote } from '../storage/kinds.js';
import { UsageError } from './command.js';
import { mountWords } from './fstab-options.js';
import { runProgram } from './main.js';
import { mountConfig, type MountInvocation } from './mount-config.js';
import { printLine } from './output.js';
import { parseCommandLine } from './parse.js';
import { anchorFileVariables, hideSecretArguments } from './process-setup.js';
import { withProgress } from './progress.js';

/** Those of mount(8). */
const EXIT_STATUS = { failed: 32, usage: 1 };

interface HelperCall {
  readonly operands: string[];
  readonly flags: Set<string>;
  readonly optionList: string;
}

function parseCall(args: string[], letters: string, operandCount: number, usage: string): HelperCall {
  const withValue = { type: 'string', multiple: true } as const;
  const options = { o: withValue, t: withValue, N: withValue };
  const { values, positionals } = parseArgs({ args, options, strict: false });
  const flags = new Set(Object.keys(values));
  if (flags.has('N')) throw new UsageError('-N is not supported; enter the namespace with nsenter');
  if (positionals.length !== operandCount || [...flags].some((flag) => ![...letters].includes(flag))) {
    throw new UsageError(`usage: ${usage}`);
  }
  return { operands: positionals, flags, optionList: [values.o ?? []].flat().join(',') };
}

/** The mount table does not name every image, so `mount -a` cannot always see this for itself. */
async function isMountedAlready(config: MountConfig): Promise<boolean> {
  const disks = (await readStatus(config.mountpoint).catch(() => undefined))?.disks ?? [];
  return config.images.every(({ name, path, choices }) => {
    const disk = disks.find((served) => served.name === name && served.path === path);
    if (!disk) return false;
    // A server of the first release does not tell the format.
    const { format: served } = disk as Partial<typeof disk>;
    const { readOnly, format = served } = choicesInForce(config, choices);
    // Some images, in a format or on a server, can only be read, whatever was asked for.
    const mayBeReadOnly = readOnly || isRemote(path) || (served ?? 'raw') !== 'raw';
    return (served ?? format) === format && (disk.readOnly ? mayBeReadOnly : !readOnly);
  });
}

async function mountHelper(args: string[]): Promise<void> {
  const usage = 'mount.sdbc IMAGE MOUNTPOINT [-sfnv] [-o OPTIONS] [-t TYPE]';
  const { operands, flags, optionList } = parseCall(args, 'sfnvot', 2, usage);
  const request = await parseCommandLine(mountWords(operands[0], operands[1], optionList, flags.has('s')));
  const config = mountConfig((request as { invocation: MountInvocation }).invocation);
  if (flags.has('f') || (await isMountedAlready(config))) return;
  await withProgress('Recovering', (listener) => mountInBackground(config, listener));
  if (flags.has('v')) printLine(`mounted ${config.images.map(({ name }) => name).join(', ')} on ${config.mountpoint}`);
}

async function unmountHelper(args: string[]): Promise<void> {
  const { operands, flags } = parseCall(args, 'cflnrvt', 1, 'umount.fuse.sdbc MOUNTPOINT [-cflnrv] [-t TYPE]');
  const mountpoint = resolveMountpoint(operands[0]);
  // Even root cannot reach the control files of another user's mount.
  if (flags.has('l') || findMount(mountpoint)?.ownerUid !== process.geteuid?.()) {
    return unmount(mountpoint, { lazy: flags.has('l') });
  }
  try {
    await withProgress('Writing', (listener) =>
      unmountAndWait(mountpoint, { force: flags.has('f'), stateDir: defaultStateDir(), ...listener }),
    );
  } catch (error) {
    // For umount(8), taking away one of several mounts of a filesystem is no failure, nor is a bind mount of one file.
    if (error instanceof StillHeld) printLine(error.message);
    else if (codeOf(error) === 'ENOTDIR') await unmount(mountpoint);
    else throw error;
  }
}

hideSecretArguments();
anchorFileVariables();
const [calledAs, ...args] = process.argv.slice(2);
void runProgram(() => (calledAs.startsWith('umount') ? unmountHelper(args) : mountHelper(args)), EXIT_STATUS);
