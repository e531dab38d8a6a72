// Writing out what a dead mount left, without mounting: an attach does just that.
import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { LogPlaces, type LogName } from '../recovery/layers/write-log/places.js';
import { createNode } from '../recovery/node.js';
import { placesFor } from '../cache/store/place.js';
import { leftAt, searchStores } from '../recovery/search.js';
import { StoreTables } from '../recovery/store-tables.js';
import { IMAGE_FORMATS, identityIn, respellFormat, type ImageFormat } from '../storage/qemu/formats.js';
import { isRemote } from '../storage/kinds.js';
import type { RecordPlaces } from '../mirror/record.js';
import { Unpaired } from '../mirror/unpaired.js';
import { codeOf, messageOf, quote, SdbcError, shellWord } from '../os/errors.js';
import { systemFiles } from '../os/local-files.js';
import { resolveMountpoint } from '../os/mount.js';
import { defaultStateDir } from '../os/state-dir.js';
import { MIN_CACHE_BYTES } from '../sd/limits.js';
import { describeFile } from '../storage/file/describe.js';
import { compareImages, isWeak } from '../storage/identity.js';
import { clearDeadSnapshots, forgetSnapshot, hasData } from '../recovery/overlays.js';
import type { SdLayer } from '../sd/sd.js';
import { imageStorage } from '../storage/image-storage.js';
import { baseNamedBy, readHeader } from '../storage/overlay/header.js';
import { isSnapshotPath } from '../storage/overlay/snapshot.js';
import type { ImageChoices } from '../storage/storage.js';
import { addressOf } from '../storage/url.js';
import type { Listener } from './listener.js';

export interface RecoverOptions extends Listener, RecordPlaces {
  /** What to do with data whose image has changed since, or whose store is damaged. */
  readonly stale?: 'refuse' | 'apply' | 'discard';
  readonly format?: ImageFormat;
  readonly keyFile?: string;
  /** Where to look for write logs that the state directory knows nothing of. */
  readonly cacheDirPath?: string;
  /** The image beneath the overlay, with any secrets, in place of the one that its header names. */
  readonly base?: string;
  readonly reach?: Pick<ImageChoices, 'headerFile' | 'allowBacking' | 'offline'>;
}

export function recoverCommand(places: RecordPlaces & Pick<RecoverOptions, 'cacheDirPath'>): string {
  const { stateDir, generationDir, cacheDirPath } = places;
  const words = ['sdbc', 'recover'];
  if (stateDir !== defaultStateDir()) words.push('--state-dir', stateDir);
  if (generationDir !== undefined) words.push('--generation-dir', generationDir);
  if (cacheDirPath !== undefined) words.push('--cache-dir', cacheDirPath);
  return words.map(shellWord).join(' ');
}

/** One image's failure does not stop the others. */
export async function recoverImages(paths: readonly string[], options: RecoverOptions): Promise<void> {
  const failures: unknown[] = [];
  const places = placesFor(options.stateDir);
  const cleared = await clearDeadSnapshots(places).catch((error) => void failures.push(error));
  if (cleared) options.onNotice(`removed what ${cleared === 1 ? 'a snapshot' : `${cleared} snapshots`} had left`);
  for (const path of paths) {
    if (isSnapshotPath(path)) forgetSnapshot(places, path);
    else await recoverImage(path, options).catch((error) => failures.push(error));
  }
  if (failures.length > 0) throw new SdbcError(codeOf(failures[0]), failures.map(messageOf).join('; '));
}

/** Recovers every image for which the cache directory has a write log that is not in use. */
export async function recoverLogs(options: RecoverOptions & { cacheDirPath: string }): Promise<void> {
  const locations = await loggedLocations(options, ({ path }) => dirname(dirname(path)) === options.cacheDirPath);
  if (locations.length === 0) options.onNotice(`nothing to recover in ${quote(options.cacheDirPath)}`);
  await recoverImages(locations, options);
}

/** The images for which the killed mount that was at `mountpoint` has left something, and why there may be more. */
export async function leftByMount(
  mountpoint: string,
  stateDir: string,
): Promise<{ locations: string[]; problems: string[] }> {
  const { locations, problems } = leftAt(placesFor(stateDir), mountpoint);
  const logged = await loggedLocations({ stateDir }, (log) => log.mountpoint === mountpoint);
  return { locations: [...new Set([...locations, ...logged])], problems };
}

/** Recovers the images of the killed mount that was at `mountpoint`. */
export async function recoverMountpoint(mountpoint: string, options: RecoverOptions): Promise<void> {
  const { locations, problems } = await leftByMount(mountpoint, options.stateDir);
  await recoverImages(locations, options);
  if (problems.length > 0) throw new SdbcError('EIO', problems.join('; '));
}

function logPlacesOf({ stateDir, cacheDirPath }: Pick<RecoverOptions, 'stateDir' | 'cacheDirPath'>): LogPlaces {
  return new LogPlaces(systemFiles, stateDir, cacheDirPath === undefined ? undefined : { path: cacheDirPath });
}

async function loggedLocations(
  options: Pick<RecoverOptions, 'stateDir' | 'cacheDirPath'>,
  isWanted: (log: LogName) => boolean,
): Promise<string[]> {
  const places = logPlacesOf(options);
  const locations = new Set<string>();
  for (const log of await places.find()) if (isWanted(log) && !(await places.isInUse(log))) locations.add(log.location);
  return [...locations];
}

async function recoverImage(path: string, options: RecoverOptions): Promise<void> {
  const { stateDir, stale, onNotice, onProgress } = options;
  const warnings: string[] = [];
  let found = false;
  const notice = (line: string): void => {
    found = true;
    onNotice(line);
  };
  const { sd, recovery } = createNode({
    memory: MIN_CACHE_BYTES,
    module: 'direct',
    places: placesFor(stateDir),
    cacheDir: options.cacheDirPath === undefined ? undefined : { path: options.cacheDirPath },
    onlyRecovers: true,
    doubtful: stale,
    recoverCommand: recoverCommand(options),
    reporter: {
      notice,
      warn: (line) => warnings.push(line),
      progress: (doneBytes, totalBytes) => onProgress?.({ doneBytes, totalBytes }),
    },
  });
  recovery.ownership = new Unpaired(options, stale === 'discard');
  try {
    const base = await baseBeneath(path, options, notice);
    if (base) {
      await recoverOverlay(sd, path, base, options, notice);
    } else {
      const format = options.format ?? (await mountedFormat(path, options, notice));
      await sd.attach(await sd.open(path, { format, keyFile: options.keyFile }));
    }
  } catch (error) {
    const isMissing = isRemote(path) ? stale === 'discard' : codeOf(error) === 'ENOENT' && !existsSync(path);
    if (!isMissing || !(await dealWithMissing(path, options, notice))) throw error;
  } finally {
    await sd.shutdown();
  }
  if (!found && warnings.length > 0) throw new SdbcError('EIO', warnings.join('; '));
  for (const line of warnings) onNotice(line);
  if (!found) onNotice(`nothing to recover for ${quote(path)}`);
}

interface Base {
  readonly address: string;
  readonly format: ImageFormat | undefined;
}

/** Undefined unless `path` is an overlay that sdbc has used, or the user has said that it is one. */
async function baseBeneath(
  path: string,
  options: RecoverOptions,
  notice: (line: string) => void,
): Promise<Base | undefined> {
  const { base, format } = options;
  if (isRemote(path)) return undefined;
  const { location, fileKey } = await describeFile(path, true);
  // A guest can write any header to a raw disk.
  if (base === undefined && (format ?? (await mountedFormat(path, options, notice))) !== 'qcow2') return undefined;
  const header = fileKey === undefined ? undefined : await readHeader(location);
  const named = IMAGE_FORMATS.find((name) => name === respellFormat(header?.backingFormat ?? ''));
  if (base !== undefined) return { address: base, format: format ?? named };
  return header?.record && { address: baseNamedBy(header, location), format: named };
}

/** Its base is opened only if there is something to write, or the user has named it. */
async function recoverOverlay(
  sd: SdLayer,
  overlay: string,
  { address, format }: Base,
  options: RecoverOptions,
  notice: (line: string) => void,
): Promise<void> {
  const { stale, reach, keyFile } = options;
  if (stale === 'discard' && (await dealWithMissing(overlay, options, notice))) return;
  if (options.base === undefined && (await retireIfEmpty(overlay, options, notice))) return;
  const vouchesForBase = stale === 'apply' && options.base !== undefined;
  const { location, url } = addressOf(address);
  const how = { ...sd.directories, ...reach, readOnly: false, overlay, url, format, keyFile, vouchesForBase };
  const storage = imageStorage(location, how);
  const disk = await sd.admit(storage).catch((cause) => {
    if (options.base !== undefined) throw cause;
    const what = `${quote(overlay)} cannot be recovered without its image (${messageOf(cause)})`;
    const command = `${recoverCommand(options)} --overlay ${shellWord(overlay)} IMAGE`;
    const which = isRemote(location) ? 'its whole address, and any --header-file or keys' : 'the path that it has now';
    throw new SdbcError(codeOf(cause), `${what}; run ${command} with ${which}`, { cause });
  });
  await sd.attach(disk.cd);
  if (vouchesForBase) notice(`${quote(overlay)} now belongs to ${quote(location)}`);
}

/** Whether no data is left for the overlay. Its empty entries are then forgotten. */
async function retireIfEmpty(path: string, options: RecoverOptions, notice: (line: string) => void): Promise<boolean> {
  const file = await describeFile(path, true);
  const image = { ...file, identity: identityIn('qcow2', file.identity) };
  const logs = await logPlacesOf(options).find(image);
  const { leftovers, unreadable, untraced, owner } = searchStores(
    placesFor(options.stateDir),
    image,
    undefined,
    notice,
  );
  const isEmpty = !owner && logs.length + unreadable.length + untraced.length === 0 && !leftovers.some(hasData);
  for (const leftover of leftovers) {
    if (isEmpty) leftover.retire();
    leftover.close();
  }
  return isEmpty;
}

/**
 * The format in which this very file was mounted. Undefined where data is left for another file at its path: the
 * format is then found as at a mount. With nothing to write, any file will do as raw.
 */
async function mountedFormat(
  path: string,
  options: RecoverOptions,
  notice: (line: string) => void,
): Promise<ImageFormat | undefined> {
  if (isRemote(path)) return undefined;
  const file = await describeFile(path, true);
  const tables = new StoreTables();
  let isReplaced = false;
  try {
    for (const format of IMAGE_FORMATS) {
      const image = { ...file, identity: identityIn(format, file.identity) };
      const { leftovers } = searchStores(placesFor(options.stateDir), image, undefined, notice, tables);
      const names = [...leftovers.map(({ entry }) => entry.read()), ...(await logPlacesOf(options).find(image))];
      const isOurs = names.some((name) => compareImages(name, image) !== 'other');
      for (const leftover of leftovers) leftover.close();
      if (isOurs) return format;
      isReplaced ||= names.length > 0;
    }
  } finally {
    tables.close();
  }
  return isReplaced && options.stale !== 'discard' ? undefined : 'raw';
}

/** Only its path can find the data of an image that has gone. False if there is none. */
async function dealWithMissing(
  path: string,
  options: RecoverOptions,
  notice: (line: string) => void,
): Promise<boolean> {
  const image = { identity: '', location: isRemote(path) ? path : resolveMountpoint(path) };
  const { leftovers } = searchStores(placesFor(options.stateDir), image, undefined, notice);
  const isKnownByPath = leftovers.some(({ entry }) => isWeak(entry.read().identity));
  for (const leftover of leftovers) {
    if (options.stale === 'discard') leftover.retire();
    leftover.close();
  }
  const places = logPlacesOf(options);
  const logs: LogName[] = [];
  for (const log of await places.find(image)) if (!(await places.isInUse(log))) logs.push(log);
  if (options.stale === 'discard') for (const log of logs) await places.retire(log);
  if (leftovers.length + logs.length === 0) return false;
  const held = [...leftovers, ...logs].map((left) => quote(left.path)).join(', ');
  if (options.stale !== 'discard') {
    const ifMoved = isKnownByPath
      ? 'mount its filesystem, or move it back'
      : 'if it was moved, run sdbc recover on it there';
    const cure = `${ifMoved}; to drop them, run: ${recoverCommand(options)} --discard ${shellWord(path)}`;
    throw new SdbcError('ENOENT', `${quote(path)} does not exist, and ${held} holds writes to it; ${cure}`);
  }
  notice(`discarded what ${held} held for ${quote(path)}`);
  return true;
}
