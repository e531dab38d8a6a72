// Running qemu's programs, and putting their failures in the user's terms.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { codeOf, SdbcError } from '../../os/errors.js';
import { driverOf } from './formats.js';
import { directoryFor, type QemuImage } from './image-options.js';
import { printable } from '../nbd/protocol.js';
import { isRbd } from '../ceph/address.js';

/** Ceph's client would wait minutes for a cluster that is away. */
export const OPEN_TIMEOUT_MS = 30_000;
export const INSTALL_QEMU = 'install qemu-utils (Debian, Ubuntu), qemu-img (Fedora) or qemu (Homebrew)';

// What the keeper, and its qemu-nbd, inherit: the sign that the image is being kept, and the locked file, if it is one.
export const SIGN_FD = 4;
export const IMAGE_FD = 5;

export function cannotRun(program: string, error: unknown): SdbcError {
  const why = codeOf(error) === 'ENOENT' ? 'is not on the PATH' : `cannot be run (${codeOf(error)})`;
  return new SdbcError('ENOTSUP', `it needs qemu-nbd and qemu-img, and ${program} ${why}; ${INSTALL_QEMU}`);
}

export function tooSlow(): SdbcError {
  return new SdbcError('ETIMEDOUT', `qemu got no answer in ${OPEN_TIMEOUT_MS / 1000} s; check its storage`);
}

/** From what a program printed before it gave up. */
export function qemuFailure(
  { source, format = 'an image' }: { source: string; format?: string },
  stderr: string,
): SdbcError {
  if (/Failed to (get .*lock|lock byte)/.test(stderr)) {
    return new SdbcError('EBUSY', 'it is in use by another sdbc or by qemu; stop that one first');
  }
  if (/Unknown (protocol|driver) 'rbd'/.test(stderr)) {
    return new SdbcError('ENOTSUP', "qemu lacks its Ceph driver; install qemu-block-extra, or Fedora's qemu-block-rbd");
  }
  if (/Invalid password/.test(stderr)) {
    return new SdbcError('EACCES', 'the key file does not hold its passphrase; check --key-file');
  }
  const cure = isRbd(source) ? 'try rbd info on it' : `see that it is ${format}, and run qemu-img check`;
  return new SdbcError('EIO', `qemu says: ${qemuWords(source, stderr)}; ${cure}`);
}

/** A program's complaint, without its own name or the image's. */
export function qemuWords(source: string, stderr: string): string {
  const line = stderr.split('\n').find((text) => /^qemu-\w+: /.test(text)) ?? stderr;
  const words = line
    .replace(/^qemu-\w+: /, '')
    .replace(/^Failed to blk_new_open 'json:.*?\}': /, '')
    .split(`'${source}': `)
    .pop() as string;
  return printable(Buffer.from(words.replace(`${source}: `, ''))) || 'nothing';
}

/** What `qemu-img info` says, as far as it matters here. */
export interface QemuInfo {
  readonly 'virtual-size': number;
  readonly 'full-backing-filename'?: string;
  readonly 'backing-filename-format'?: string;
  readonly 'format-specific'?: { data: { 'data-file'?: string; extents?: { filename: string }[] } };
}

/** Takes no lock, and opens no backing file. Without a format, qemu guesses. */
export async function inspect(
  source: string,
  format: string | undefined,
  cwd = directoryFor(source),
): Promise<QemuInfo> {
  const words = ['info', '--force-share', '--output=json', ...(format ? ['-f', driverOf(format)] : []), '--', source];
  try {
    const { stdout } = await promisify(execFile)('qemu-img', words, {
      cwd,
      timeout: OPEN_TIMEOUT_MS,
      killSignal: 'SIGKILL',
    });
    return JSON.parse(stdout) as QemuInfo;
  } catch (error) {
    const { syscall, killed, stderr = '' } = error as { syscall?: string; killed?: boolean; stderr?: string };
    throw syscall ? cannotRun('qemu-img', error) : killed ? tooSlow() : qemuFailure({ source, format }, stderr);
  }
}

/** The size of the disk within an image. */
export async function measure({ source, format }: QemuImage): Promise<number> {
  return (await inspect(source, format))['virtual-size'];
}
