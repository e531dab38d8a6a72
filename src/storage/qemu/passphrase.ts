// A passphrase reaches qemu by no way that shows in a command line, a log or a directory.
import { closeSync, existsSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Lends `start` the standard input for a qemu that reads its passphrase there: a nameless file, in memory on Linux. */
export function withPassphrase<Result>(
  passphrase: string | undefined,
  start: (stdin: number | 'ignore') => Result,
): Result {
  if (passphrase === undefined) return start('ignore');
  const directory = mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'sdbc-key-'));
  const fd = openSync(join(directory, 'key'), 'wx+', 0o600);
  try {
    rmSync(directory, { recursive: true });
    writeSync(fd, passphrase, 0);
    return start(fd);
  } finally {
    closeSync(fd);
  }
}
