import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { SdbcError } from '../../os/errors.js';
import type { ImageFormat } from './formats.js';
import { creatingWords } from './image-options.js';
import { withPassphrase } from './passphrase.js';
import { cannotRun, inspect, qemuWords } from './tools.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** An older qemu gives up if its first round of hashing falls between two ticks of the CPU clock, which is chance. */
const TIMING_FAILURE = 'Unable to get accurate CPU usage';
const MAX_ATTEMPTS = 50;

/** Resolves to what it printed, if it failed. */
async function runQemuImg(words: string[], passphrase?: string): Promise<string | undefined> {
  const qemu = withPassphrase(passphrase, (stdin) => spawn('qemu-img', words, { stdio: [stdin, 'ignore', 'pipe'] }));
  const stop = (): void => void qemu.kill('SIGKILL');
  for (const signal of STOP_SIGNALS) process.on(signal, stop);
  const [stderr] = await Promise.all([text(qemu.stderr!), once(qemu, 'close')])
    .catch((error) => Promise.reject(cannotRun('qemu-img', error)))
    .finally(() => STOP_SIGNALS.forEach((signal) => process.off(signal, stop)));
  if (qemu.signalCode === 'SIGXFSZ') throw new SdbcError('EFBIG', 'file too large');
  if (qemu.signalCode) throw new SdbcError('EINTR', `qemu-img was ended by ${qemu.signalCode}; try again`);
  return qemu.exitCode === 0 ? undefined : stderr;
}

/** Overwrites the file at `path`, which is absolute. A signal makes it fail, so that the caller can clean up. */
export async function formatImage(
  path: string,
  format: ImageFormat,
  sizeBytes: number,
  passphrase?: string,
): Promise<void> {
  const words = ['create', '-q', ...creatingWords(format, passphrase !== undefined), '--', path, `${sizeBytes}`];
  let complaint = await runQemuImg(words, passphrase);
  for (let attempt = 1; complaint?.includes(TIMING_FAILURE); attempt++) {
    if (attempt === MAX_ATTEMPTS) {
      throw new SdbcError('EIO', 'qemu cannot time the hashing of the passphrase here; install qemu 9.2.1 or later');
    }
    complaint = await runQemuImg(words, passphrase);
  }
  const cure = 'choose another size, format or directory';
  if (complaint !== undefined) throw new SdbcError('EIO', `qemu says: ${qemuWords(path, complaint)}; ${cure}`);
  // Past a format's limit, qemu may make a smaller disk or one that it cannot open.
  const made = await inspect(path, format).catch(() => undefined);
  if (!made || made['virtual-size'] < sizeBytes)
    throw new SdbcError('EINVAL', `a ${format} cannot be that large; ${cure}`);
}
