import { writeFile } from 'node:fs/promises';
import { controlPath, readControlFile, readStatus } from '../daemon/client.js';
import type { Listener } from '../daemon/listener.js';
import { codeOf, quote, SdbcError } from '../os/errors.js';
import { resolveMountpoint } from '../os/mount.js';
import { FBA_BYTES } from '../scsi/block-device.js';
import type { Invocation } from './command.js';
import { withProgress } from './progress.js';
import { MIB } from './size.js';

/** Small enough for the bar to move, and for Ctrl-C to end the work soon. */
const STEP_BYTES = 32 * MIB;

async function prefetch(
  mountpoint: string,
  names: readonly string[],
  { onProgress, onNotice }: Listener,
): Promise<void> {
  const status = await readStatus(mountpoint);
  const unknown = names.find((name) => !status.disks.some((disk) => disk.name === name));
  if (unknown !== undefined) {
    throw new SdbcError(
      'ENOENT',
      `${quote(mountpoint)} has no disk named ${quote(unknown)}; "sdbc status" lists its disks`,
    );
  }
  if (!status.cacheDir) onNotice?.('this mount has no --cache-dir, so only what fits in its memory will stay');
  const disks = status.disks.filter(({ name, state }) =>
    names.length > 0 ? names.includes(name) : state === 'attached' || state === 'failed',
  );
  const totalBytes = disks.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  let doneBytes = 0;
  for (const { name, sizeBytes } of disks) {
    for (let offsetBytes = 0; offsetBytes < sizeBytes; offsetBytes += STEP_BYTES) {
      const lengthBytes = Math.min(STEP_BYTES, sizeBytes - offsetBytes);
      const range = `${offsetBytes / FBA_BYTES} ${Math.ceil(lengthBytes / FBA_BYTES)}`;
      await writeFile(controlPath(mountpoint, 'dev', name, 'prefetch'), range).catch(async (error) => {
        const code = codeOf(error);
        const cause = code === 'EACCES' ? "it is another user's" : await readControlFile(mountpoint, 'last-error');
        throw new SdbcError(code, `cannot prefetch ${quote(name)}: ${cause.trim() || code}`);
      });
      onProgress?.({ doneBytes: (doneBytes += lengthBytes), totalBytes });
    }
  }
  const evictedBytes = (await readStatus(mountpoint)).stats.cacheDirEvictedBytes - status.stats.cacheDirEvictedBytes;
  if (evictedBytes > 0) onNotice?.('the cache directory is full, so not all may have stayed; raise --cache-dir-size');
}

export function run({ operands: [mountpoint, ...names] }: Invocation): Promise<void> {
  return withProgress('Fetching', (listener) => prefetch(resolveMountpoint(mountpoint), names, listener));
}
