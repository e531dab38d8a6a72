// Whether an overlay belongs on a base. It holds only the differences, so over other bytes it would give a garbled disk.
//
//   it has a record    the base must have the recorded version, wherever it is now
//   it has none        its header must name this very base, which must not have been written after it
import { realpath, stat } from 'node:fs/promises';
import { codeOf, quote, SdbcError, shellWord } from '../../os/errors.js';
import { LockedFile } from '../file/locked-file.js';
import { driverOf, formatOfIdentity } from '../qemu/formats.js';
import {
  baseNamedBy,
  headerOf,
  headerWrites,
  isEmpty,
  RECORD_VERSION,
  recordIn,
  type BaseRecord,
  type BaseVersion,
  type OverlayHeader,
} from './header.js';

export interface Pairing {
  readonly overlay: string;
  readonly header: OverlayHeader;
  /** The base's. */
  readonly location: string;
  readonly version: BaseVersion;
  /** Whether the overlay is to outlive a power cut. */
  readonly isDurable: boolean;
}

/** Throws ESTALE, with the cure, unless they belong together. With `isVouchedFor` the user says that they do. */
export async function expectBelonging(pairing: Pairing, isVouchedFor: boolean): Promise<void> {
  const { overlay, header, location, version } = pairing;
  const refusal = (why: string): SdbcError => new SdbcError('ESTALE', `overlay ${quote(overlay)} ${why}`);
  const record = recordIn(header);
  const isNamed = await isNamedIn(pairing);
  const named = quote(baseNamedBy(header, overlay));
  const hasNoData = (): Promise<boolean> => isEmpty(header, overlay);
  const ifCommitted = async (): Promise<string> =>
    (await hasNoData())
      ? 'it holds no data, as after qemu-img commit, so remove it'
      : 'bring that back, or name a new overlay';

  if (record ? record.sizeBytes !== version.sizeBytes : isNamed && header.sizeBytes < version.sizeBytes) {
    const sizes = `${record?.sizeBytes ?? header.sizeBytes} bytes, and ${quote(location)} has ${version.sizeBytes}`;
    throw refusal(`belongs to ${named} with ${sizes}; ${await ifCommitted()}`);
  }
  if (isVouchedFor || (record && isSameVersion(record, version))) return;

  const format = driverOf(formatOfIdentity(version.identity));
  const { backingFormat = format } = header;
  if (isNamed && backingFormat !== format) {
    throw refusal(`belongs to ${named} as a ${backingFormat} image; give --format ${backingFormat}`);
  }
  if (!record && isNamed) {
    const lastChangeMs = Math.max(version.modifiedMs ?? 0, ...(version.othersModifiedMs ?? []));
    if (lastChangeMs <= (await stat(overlay)).mtimeMs || (await hasNoData())) return;
  }
  const problem = isNamed
    ? `belongs to an earlier version of ${named}`
    : `belongs to ${named}, not to ${quote(location)}`;
  const vouch = `sdbc recover --apply --overlay ${shellWord(overlay)} ${shellWord(location)}`;
  const cure = isNamed ? await ifCommitted() : 'mount it with that, or name a new overlay';
  throw refusal(`${problem}; ${cure}; or if you know that the bytes are the same, run: ${vouch}`);
}

function isSameVersion(record: BaseRecord, now: BaseVersion): boolean {
  const facts = ({ identity, modifiedMs, othersModifiedMs = [], witnesses }: BaseVersion): string =>
    JSON.stringify([formatOfIdentity(identity), modifiedMs, othersModifiedMs, witnesses]);
  // Only a copy shares a file's time to the millisecond. Whole seconds are what builds and archives give to many.
  const isCopy = now.modifiedMs !== undefined && now.modifiedMs % 1000 !== 0;
  return facts(record) === facts(now) && (record.identity === now.identity || isCopy);
}

async function isNamedIn({ overlay, header, location }: Pairing): Promise<boolean> {
  const named = baseNamedBy(header, overlay);
  if (named === location || !named.startsWith('/') || !location.startsWith('/')) return named === location;
  const [one, other] = await Promise.all([named, location].map((path) => realpath(path).catch(() => undefined)));
  return one !== undefined && one === other;
}

/** Has the header say which base it is and where, before qemu opens the overlay. */
export async function recordBase(pairing: Pairing): Promise<void> {
  const { overlay, header, location, version } = pairing;
  const name = (await isNamedIn(pairing)) ? header.backingName : location;
  const record: BaseRecord = { version: RECORD_VERSION, name, ...version };
  const earlier = recordIn(header);
  if (JSON.stringify(earlier) === JSON.stringify(record)) return;
  const writes = headerWrites(header, record, driverOf(formatOfIdentity(version.identity)), overlay);
  let file: LockedFile;
  try {
    file = await LockedFile.open(overlay, { readOnly: false, isWrittenHere: true, testForOthers: true });
  } catch (error) {
    // At a restart the supervisor has the lock, and a base that has only moved can be noted later.
    if (codeOf(error) === 'EBUSY' && earlier && isSameVersion(earlier, version)) return;
    throw error;
  }
  const { handle } = file;
  try {
    if (!(await headerOf(handle, overlay))?.bytes.equals(header.bytes)) {
      throw new SdbcError('EAGAIN', `overlay ${quote(overlay)} was changed while it was being opened; try again`);
    }
    const { atime, mtimeMs } = await handle.stat({ bigint: true });
    for (const { offsetBytes, bytes } of writes) {
      await handle.write(bytes, 0, bytes.length, offsetBytes);
      // The disk within is as it was, and recovery goes by the time. Only the file's owner may set it.
      await handle.utimes(atime, (Number(mtimeMs) + 0.5) / 1000).catch(() => {});
      if (pairing.isDurable) await handle.sync();
    }
  } finally {
    await handle.close();
  }
}
