// Shows and frees a cache directory from outside. Mounts may be using it meanwhile.
import type { LocalFiles } from '../../os/local-files.js';
import { DATA_AT, readRecord, SEGMENT_BYTES } from './format.js';
import { bytesOf, type SizedFile, survey } from './survey.js';

export interface CachedImage {
  /** Null if its record is gone or unreadable. */
  readonly image: string | null;
  readonly bytes: number;
  readonly inUse: boolean;
}

export interface Contents {
  readonly images: readonly CachedImage[];
  readonly writeLogs: readonly SizedFile[];
}

/** With `isToGo`, it also removes the images that this chooses, and gives only those. A mount's record stays. */
export async function contentsOf(
  files: LocalFiles,
  directory: string,
  isToGo?: (image: string | null) => boolean,
): Promise<Contents> {
  const { cached, logs } = await survey(files, directory);
  const images: CachedImage[] = [];
  for (const key of new Set(cached.map(({ key }) => key))) {
    const own = cached.filter((file) => file.key === key);
    const recordPath = own.find(({ segment }) => !segment)?.path;
    const record = recordPath === undefined ? undefined : await files.open(recordPath);
    let image, inUse;
    try {
      image = (record && (await readRecord(record))?.name) ?? null;
      inUse = record !== undefined && !record.tryLock();
      if (isToGo && !isToGo(image)) continue;
      if (isToGo && record && !inUse) await files.remove(recordPath as string);
    } finally {
      await record?.close();
    }
    const segments = own.filter(({ segment }) => segment);
    for (const { path } of isToGo ? segments : []) await free(files, path);
    images.push({ image, bytes: bytesOf(segments), inUse });
  }
  return { images: images.sort((a, b) => b.bytes - a.bytes), writeLogs: logs };
}

/** Removal alone would free nothing while a mount has the file open. */
async function free(files: LocalFiles, path: string): Promise<void> {
  const file = await files.open(path);
  if (file) await file.punch(DATA_AT, SEGMENT_BYTES).finally(() => file.close());
  await files.remove(path);
}
