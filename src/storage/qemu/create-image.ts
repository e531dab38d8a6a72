import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { SdbcError } from '../../os/errors.js';
import type { ImageFormat } from './formats.js';
import { creatingWords } from './image-options.js';
import { withPassphrase } from './passphrase.js';
import { cannotRun, inspect, qemuWords } from './tools.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Overwrites the file at `path`, which is absolute. A signal makes it fail, so that the caller can clean up. */
export async function formatImage(
  path: string,
  format: ImageFormat,
  sizeBytes: number,
  passphrase?: string,
): Promise<void> {
  const words = ['create', '-q', ...creatingWords(format, passphrase !== undefined), '--', path, `${sizeBytes}`];
  const qemu = withPassphrase(passphrase, (stdin) => spawn('qemu-img', words, { stdio: [stdin, 'ignore', 'pipe'] }));
  const stop = (): void => void qemu.kill('SIGKILL');
  for (const signal of STOP_SIGNALS) process.on(signal, stop);
  const [stderr] = await Promise.all([text(qemu.stderr!), once(qemu, 'close')])
    .catch((error) => Promise.reject(cannotRun('qemu-img', error)))
    .finally(() => STOP_SIGNALS.forEach((signal) => process.off(signal, stop)));
  if (qemu.signalCode === 'SIGXFSZ') throw new SdbcError('EFBIG', 'file too large');
  if (qemu.signalCode) throw new SdbcError('EINTR', `qemu-img was ended by ${qemu.signalCode}; try again`);
  const cure = 'choose another size, format or directory';
  if (qemu.exitCode !== 0) throw new SdbcError('EIO', `qemu says: ${qemuWords(path, stderr)}; ${cure}`);
  // Past a format's limit, qemu may make a smaller disk or one that it cannot open.
  const made = await inspect(path, format).catch(() => undefined);
  if (!made || made['virtual-size'] < sizeBytes)
    throw new SdbcError('EINVAL', `a ${format} cannot be that large; ${cure}`);
}
