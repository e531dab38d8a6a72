import { SdbcError } from '../os/errors.js';
import type { Disk } from './disk.js';

/** Waits for work on a disk, and rejects with EAGAIN once the disk has shown no sign of life for `patienceMs`. */
export function whileProgressing(disk: Disk, patienceMs: number, work: Promise<void>): Promise<void> {
  const progress = (): number => (disk.io?.progress ?? 0) + (disk.writeLog?.progress ?? 0) + disk.locks.released;
  return new Promise((resolve, reject) => {
    let seen = progress();
    const check = (): void => {
      if (progress() === seen) {
        reject(new SdbcError('EAGAIN', `${disk.label} has made no progress for ${patienceMs / 1000} s`));
      } else {
        seen = progress();
        timer = disk.node.clock.after(patienceMs, check);
      }
    };
    let timer = disk.node.clock.after(patienceMs, check);
    void work.then(resolve, reject).finally(() => timer.cancel());
  });
}
