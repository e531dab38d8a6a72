// Running qemu's programs, and putting their failures in the user's terms.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { codeOf, SdbcError } from '../../os/errors.js';
import type { ImageFormat } from '../formats.js';
import { printable } from '../nbd/protocol.js';
import { isRbd } from '../rbd.js';

/** Ceph's client would wait minutes for a cluster that is away. */
export const OPEN_TIMEOUT_MS = 30_000;
export const INSTALL_QEMU = 'install qemu-utils (Debian, Ubuntu), qemu-img (Fedora) or qemu (Homebrew)';

export interface QemuImage {
  /** An absolute path, which qemu never takes for a protocol or an option, or `rbd:...`. */
  readonly source: string;
  readonly format: ImageFormat;
  readonly readOnly: boolean;
}

export function cannotRun(program: string, error: unknown): SdbcError {
  const why = codeOf(error) === 'ENOENT' ? 'is not on the PATH' : `cannot be run (${codeOf(error)})`;
  return new SdbcError('ENOTSUP', `it needs qemu-nbd and qemu-img, and ${program} ${why}; ${INSTALL_QEMU}`);
}

export function tooSlow(): SdbcError {
  return new SdbcError('ETIMEDOUT', `qemu got no answer in ${OPEN_TIMEOUT_MS / 1000} s; check its storage`);
}

/** From what a program printed before it gave up. */
export function qemuFailure({ source, format }: QemuImage, stderr: string): SdbcError {
  if (/Failed to (get .*lock|lock byte)/.test(stderr)) {
    return new SdbcError('EBUSY', 'it is in use by another sdbc or by qemu; stop that one first');
  }
  if (/Unknown (protocol|driver) 'rbd'/.test(stderr)) {
    return new SdbcError('ENOTSUP', "qemu lacks its Ceph driver; install qemu-block-extra, or Fedora's qemu-block-rbd");
  }
  const line = stderr.split('\n').find((text) => /^qemu-\w+: /.test(text)) ?? stderr;
  const words = printable(
    Buffer.from(
      line
        .replace(/^qemu-\w+: /, '')
        .split(`'${source}': `)
        .pop() as string,
    ),
  );
  const cure = isRbd(source) ? 'try rbd info on it' : `see that it is ${format}, and run qemu-img check`;
  return new SdbcError('EIO', `qemu says: ${words || 'nothing'}; ${cure}`);
}

/** The size of the disk within an image. Takes no lock. */
export async function measure(image: QemuImage): Promise<number> {
  const words = ['info', '--force-share', '--output=json', '-f', image.format, '--', image.source];
  try {
    const { stdout } = await promisify(execFile)('qemu-img', words, {
      timeout: OPEN_TIMEOUT_MS,
      killSignal: 'SIGKILL',
    });
    return (JSON.parse(stdout) as { 'virtual-size': number })['virtual-size'];
  } catch (error) {
    const { syscall, killed, stderr = '' } = error as { syscall?: string; killed?: boolean; stderr?: string };
    throw syscall ? cannotRun('qemu-img', error) : killed ? tooSlow() : qemuFailure(image, stderr);
  }
}
