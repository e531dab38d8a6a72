// One file's writes and syncs: through the ring where it takes them, and otherwise on the thread pool.
import { writev } from 'node:fs';
import { errnoNumber } from '../../os/errors.js';
import { syncFully } from '../../os/image-file.js';
import { type RingCallback, sharedRing } from '../../os/ring.js';

const NEVER_RAN = -errnoNumber('ECANCELED');

export class FileWrites {
  readonly plain = this.write.bind(this, false);
  /** For a descriptor that was opened with O_DSYNC. */
  readonly durable = this.write.bind(this, true);

  sync(fd: number): Promise<void> {
    return new Promise((resolve, reject) => {
      const onPool = (): void => resolve(syncFully(fd));
      const done: RingCallback = (error) => (error ? reject(error) : resolve());
      if (!sharedRing()?.sync(this, fd, orElse(onPool, done))) onPool();
    });
  }

  private write(isDurable: boolean, fd: number, data: Uint8Array[], offsetBytes: number, callback: RingCallback): void {
    const onPool = (): void => writev(fd, data, offsetBytes, callback);
    if (!sharedRing()?.write(this, fd, data, offsetBytes, isDurable, orElse(onPool, callback))) onPool();
  }
}

function orElse(again: () => void, callback: RingCallback): RingCallback {
  return (error, doneBytes) => (error?.errno === NEVER_RAN ? again() : callback(error, doneBytes));
}
