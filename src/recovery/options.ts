import type { Places } from '../cache/store/place.js';
import { shellWord } from '../os/errors.js';
import type { LocalFiles } from '../os/local-files.js';
import type { Disk } from '../sd/disk.js';
import { isCustomIdentity } from '../storage/custom.js';

export interface Reporter {
  /** Something that the user should hear of, such as recovered data. */
  notice(message: string): void;
  warn(message: string): void;
  progress?(doneBytes: number, totalBytes: number): void;
}

export interface CacheDirectory {
  /** Absolute. */
  readonly path: string;
  /** Without it, 10 GiB or half of the free space. */
  readonly sizeBytes?: number;
  readonly writeLog?: boolean;
  /** What a Storage's `isExclusive` says, for every disk. */
  readonly exclusive?: boolean;
}

export interface RecoveryOptions {
  readonly places: Places;
  readonly cacheDir?: CacheDirectory;
  /** The node only writes out what others left. It keeps an image's cache true, wherever that is, and adds nothing. */
  readonly onlyRecovers?: boolean;
  /** Where the layers and their marks are kept. The default is the system's. */
  readonly files?: LocalFiles;
  readonly reporter: Reporter;
  /** What to do with a leftover that is stale or damaged. */
  readonly doubtful?: 'refuse' | 'apply' | 'discard';
  /** The words that a user types to run `sdbc recover` with these places. */
  readonly recoverCommand?: string;
}

export function commandFor(disk: Disk, options: RecoveryOptions, option?: '--apply' | '--discard'): string {
  return [options.recoverCommand ?? 'sdbc recover', option, shellWord(disk.storage.path)].filter(Boolean).join(' ');
}

/** How a refusal ends when only the user can say whether the data belongs on the image. */
export function choicesFor(disk: Disk, options: RecoveryOptions): string {
  // The command cannot reach a program's own disk.
  if (isCustomIdentity(disk.info.identity)) {
    return "to write them to it anyway, set the option staleData to 'apply'; to drop them, set it to 'discard'";
  }
  const [apply, discard] = [commandFor(disk, options, '--apply'), commandFor(disk, options, '--discard')];
  return `to write them to it anyway, run: ${apply} ; to drop them, run: ${discard}`;
}
