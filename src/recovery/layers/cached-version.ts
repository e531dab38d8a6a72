// Whether what a cache directory holds is still this image's.
//
// It counts only while its mark is in the state directory: every writable attach removes the marks of the image's other
// caches, whatever its options. Writes by other programs show in the fingerprint. The version in the record is that
// fingerprint, as an entry of a store, and then JSON: `stateDir`, where the mark is, and `othersVersion`, of the files
// that the image depends on.
import { Entry } from '../../cache/store/entry.js';
import { ENTRY_BYTES } from '../../cache/store/format.js';
import { SdbcError } from '../../os/errors.js';
import { FBA_BYTES } from '../../scsi/block-device.js';
import { SEGMENT_BYTES } from '../../storage/cache-dir/format.js';
import type { VersionRecord } from '../../storage/cache-dir/record.js';
import { contentFacts } from '../../storage/qemu/content-facts.js';
import { changeSinceLeft } from '../image-change.js';
import type { CacheDirectory } from '../options.js';
import { storedFingerprint } from './lasting-fingerprint.js';
import type { LayerContext } from './layer.js';
import { Marks } from './marks.js';

const SEGMENT_FBAS = SEGMENT_BYTES / FBA_BYTES;

export interface Terms {
  readonly othersVersion: string;
  /** Why the cache cannot outlast this attach, as the rest of a sentence about the image. */
  readonly whyBrief?: string;
}

/** Throws for an image that must not be cached. */
export async function termsFor({ disk, isShared }: LayerContext, cacheDir: CacheDirectory): Promise<Terms> {
  const { modifiedMs } = disk.info;
  const facts = await contentFacts(disk.info);
  if (facts?.isEncrypted) throw new SdbcError('EPERM', 'the image is encrypted, and the directory is not');
  const othersVersion = facts?.othersVersion ?? '';
  if (isShared) return { othersVersion, whyBrief: 'belongs to a pair' };
  const isVersioned = modifiedMs !== undefined && facts?.isVersioned !== false;
  if (isVersioned || cacheDir.exclusive || disk.storage.isExclusive) return { othersVersion };
  return {
    othersVersion,
    whyBrief: 'has no version, and no --exclusive promises that only this directory sees its writes',
  };
}

export function encodeVersion(fingerprint: Buffer, { othersVersion }: Terms, { options }: LayerContext): Buffer {
  return Buffer.concat([
    fingerprint,
    Buffer.from(JSON.stringify({ stateDir: options.places.stateDir, othersVersion })),
  ]);
}

function notesIn(version: Uint8Array): { stateDir?: string; othersVersion?: string } {
  return JSON.parse(Buffer.from(version.subarray(ENTRY_BYTES)).toString() || '{}') as object;
}

/** Removes the record's mark from another state directory, so that ours can have the only one. False if there was none. */
export async function takeMarkFromElsewhere(
  record: VersionRecord,
  { disk, files, options }: LayerContext,
): Promise<boolean> {
  const { stateDir } = notesIn(record.content.version);
  if (stateDir === undefined || stateDir === options.places.stateDir) return false;
  const marks = new Marks(files, stateDir, 'cache');
  const mark = (await marks.find(disk.info)).find(({ path }) => path === record.uniquePath);
  if (mark) await marks.remove(mark);
  return mark !== undefined;
}

/** The record's fingerprint if the image matches it, or else what has happened to the image. */
export async function judgeRecord(
  { content: { version, intent } }: VersionRecord,
  { othersVersion }: Terms,
  { disk, image }: LayerContext,
): Promise<Entry | string> {
  if (othersVersion !== notesIn(version).othersVersion) return 'depends on a file that has changed';
  const entry = storedFingerprint(version, (fba) => intent.has(Math.floor(fba / SEGMENT_FBAS)));
  if (!entry.explainsSize(image.sizeBytes)) return 'has another size';
  return (await changeSinceLeft(entry, 0, disk, image)) ?? entry;
}
