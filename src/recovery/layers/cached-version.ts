// Whether what a cache directory holds is still this image's.
//
// It counts only while its mark is in the state directory: every writable attach removes the marks of the image's other
// caches, whatever its options. Writes by other programs show in the fingerprint. The version in the record is that
// fingerprint, as an entry of a store, and then in UTF-8 the version of the files that the image depends on.
import { Entry } from '../../cache/store/entry.js';
import { ENTRY_BYTES } from '../../cache/store/format.js';
import { SdbcError } from '../../os/errors.js';
import { FBA_BYTES } from '../../scsi/block-device.js';
import { SEGMENT_BYTES } from '../../storage/cache-dir/format.js';
import type { VersionRecord } from '../../storage/cache-dir/record.js';
import { contentFacts } from '../../storage/qemu/content-facts.js';
import { formatOfIdentity } from '../../storage/qemu/formats.js';
import { changeSinceLeft } from '../image-change.js';
import type { CacheDirectory } from '../options.js';
import { storedFingerprint } from './lasting-fingerprint.js';
import type { LayerContext } from './layer.js';

const SEGMENT_FBAS = SEGMENT_BYTES / FBA_BYTES;

export interface Terms {
  readonly othersVersion: Buffer;
  /** Why the cache cannot outlast this attach, as the rest of a sentence about the image. */
  readonly whyBrief?: string;
}

/** Throws for an image that must not be cached. */
export async function termsFor({ disk, isShared }: LayerContext, cacheDir: CacheDirectory): Promise<Terms> {
  const { identity, location, modifiedMs } = disk.info;
  const format = formatOfIdentity(identity);
  const facts = format === 'raw' ? undefined : await contentFacts(location, format);
  if (facts?.isEncrypted) throw new SdbcError('EPERM', 'the image is encrypted, and the directory is not');
  const othersVersion = Buffer.from(facts?.othersVersion ?? '');
  if (isShared) return { othersVersion, whyBrief: 'belongs to a pair' };
  const isVersioned = modifiedMs !== undefined && facts?.isVersioned !== false;
  if (isVersioned || cacheDir.exclusive || disk.storage.isExclusive) return { othersVersion };
  return {
    othersVersion,
    whyBrief: 'has no version, and no --exclusive promises that only this directory sees its writes',
  };
}

/** The record's fingerprint if the image matches it, or else what has happened to the image. */
export async function judgeRecord(
  { content: { version, intent } }: VersionRecord,
  { othersVersion }: Terms,
  { disk, image }: LayerContext,
): Promise<Entry | string> {
  if (!othersVersion.equals(version.subarray(ENTRY_BYTES))) return 'depends on a file that has changed';
  const entry = storedFingerprint(version, (fba) => intent.has(Math.floor(fba / SEGMENT_FBAS)));
  if (!entry.explainsSize(image.sizeBytes)) return 'has another size';
  return (await changeSinceLeft(entry, 0, disk, image)) ?? entry;
}
