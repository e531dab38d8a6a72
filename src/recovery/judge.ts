// What becomes of data that was left for a disk, unless newer data has taken its place:
//
//   the user said to discard it          drop it
//   it is for another format of the file refuse
//   it is for other backing files        refuse, unless the user said to apply it
//   it is damaged                        refuse; write its intact blocks only if the user said to apply it
//   the image has changed since          refuse, unless the user said to apply it
//   the disk is read-only                refuse
//   otherwise                            write it
import type { Entry } from '../cache/store/entry.js';
import type { Sealed } from '../cache/page-store.js';
import { areTwoDisks } from '../storage/file/link-name.js';
import { formatOfIdentity } from '../storage/qemu/formats.js';
import { quote, SdbcError } from '../os/errors.js';
import { removeFile } from '../os/files.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { DirtyData } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { changeSinceLeft, changeSinceRestart, REPLACED } from './image-change.js';
import type { Leftover } from './leftover.js';
import { choicesFor, commandFor, type RecoveryOptions } from './options.js';
import { bytesOf, leastSizeFor } from './replay.js';
import type { LeftoverSearch } from './search.js';

/** What an earlier mount left for a disk. */
export interface LeftData {
  readonly path: string;
  readonly entry: Entry;
  /** Of what is intact. */
  readonly bytes: number;
  /** The size of the smallest image that has a place for it all. */
  readonly leastSizeBytes: number;
  /** In words, if any of it is damaged. */
  readonly damage?: string;
}

type Verdict = { readonly action: 'drop' } | { readonly action: 'write'; readonly hasImageChanged: boolean };

export type Ruling =
  | { readonly action: 'none' | 'drop' }
  | { readonly action: 'write'; readonly data: DirtyData; readonly hasImageChanged: boolean };

export class Judge {
  constructor(
    private readonly disk: Disk,
    private readonly device: BlockDevice,
    private readonly options: RecoveryOptions,
  ) {}

  refuseUnreadable({ unreadable }: Pick<LeftoverSearch, 'unreadable'>): void {
    const { disk, options } = this;
    for (const { path, reason } of unreadable) {
      if (options.doubtful !== 'discard') {
        const what = `${quote(path)}, which holds writes to ${disk.label} from an earlier mount, ${reason}`;
        throw new SdbcError('EIO', `${what}; to go on without them, run: ${commandFor(disk, options, '--discard')}`);
      }
      removeFile(path);
      options.reporter.notice(`discarded ${quote(path)}, which ${reason}`);
    }
  }

  async ruleOn({ store, cd, entry, path }: Leftover): Promise<Ruling> {
    const { pages, zeros, damaged } = store.survey(cd);
    if (pages.length + zeros.length + damaged === 0) return { action: 'none' };
    const data = store.dataOf({ pages, zeros });
    const damage = damaged > 0 ? `${damaged} blocks fail their checks` : undefined;
    const ruling = await this.ruleOnData({
      path,
      entry,
      bytes: bytesOf(data),
      leastSizeBytes: leastSizeFor(pages, zeros),
      damage,
    });
    return ruling.action === 'write' ? { ...ruling, data } : ruling;
  }

  /** The rules themselves, whatever holds the data. */
  async ruleOnData({ path, entry, bytes, leastSizeBytes, damage }: LeftData): Promise<Verdict> {
    const { disk, device, options } = this;
    const { doubtful = 'refuse', reporter } = options;
    const what = `${bytes} bytes from an earlier mount`;
    if (doubtful === 'discard') {
      reporter.notice(`discarded ${what} of ${disk.label}`);
      return { action: 'drop' };
    }
    const { identity, location } = entry.read();
    const format = formatOfIdentity(identity);
    if (format !== formatOfIdentity(disk.info.identity)) {
      const cure = `open it with --format ${format}, or to write them, run: ${commandFor(disk, options)} ; to drop them, run: ${commandFor(disk, options, '--discard')}`;
      throw new SdbcError('ESTALE', `${what} belong to ${disk.label} as a ${format} image; ${cure}`);
    }
    if (doubtful === 'refuse' && (await areTwoDisks(location, disk.info.location, format))) {
      const cure = 'run sdbc recover on it by that name';
      throw new SdbcError('ESTALE', `${what} belong to ${quote(location)}, which has other backing files; ${cure}`);
    }
    const change = await changeSinceLeft(entry, leastSizeBytes, disk, device);
    if ((damage || change) && doubtful === 'refuse') {
      const problem = change
        ? `${disk.label} ${change} since ${what} were left in ${quote(path)}`
        : `${quote(path)} is damaged: ${damage}, beside ${what} of ${disk.label}`;
      const hint = change === REPLACED ? 'if the old image was moved, run sdbc recover on that; ' : '';
      throw new SdbcError(change ? 'ESTALE' : 'EIO', `${problem}; ${hint}${choicesFor(disk, options)}`);
    }
    if (disk.storage.readOnly || device.readOnly) {
      const ifNever = `if its format cannot be written, put a writable copy in its place and add --apply, or add --discard`;
      const cure = `first run: ${commandFor(disk, options)}${format === 'raw' ? '' : ` ; ${ifNever}`}`;
      throw new SdbcError('EROFS', `${disk.label} is read-only and lacks ${what}; ${cure}`);
    }
    return { action: 'write', hasImageChanged: change !== undefined };
  }

  /** The entry and the data are those of an earlier server of this mount. */
  async refuseChangedSinceRestart(entry: Entry, { pages, zeros }: Sealed): Promise<void> {
    const change = await changeSinceRestart(entry, leastSizeFor(pages, zeros), this.disk, this.device);
    if (change) throw new SdbcError('ESTALE', `${this.disk.label} ${change} since the server was restarted`);
  }
}
