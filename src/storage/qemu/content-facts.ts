// What the content of an image in one of qemu's formats depends on, besides its own file.
import { stat } from 'node:fs/promises';
import { isRemote } from '../kinds.js';
import type { StorageInfo } from '../storage.js';
import { chainOf, filesNamedBy } from './dependencies.js';
import { formatOfIdentity, type ImageFormat } from './formats.js';
import { directoryFor } from './image-options.js';
import { inspect, type QemuInfo } from './tools.js';

export interface ContentFacts {
  readonly isEncrypted: boolean;
  /** Changes whenever one of the other files does. */
  readonly othersVersion: string;
  /** When those were last written, in whole milliseconds. */
  readonly othersModifiedMs: number[];
  /** False if it depends on storage that keeps no time of its last change. */
  readonly isVersioned: boolean;
}

/** Nothing for a raw image, and for one that qemu must not reach by itself. */
export async function contentFacts({ identity, location, base }: StorageInfo): Promise<ContentFacts | undefined> {
  if (base) return factsOver(base);
  const format = formatOfIdentity(identity);
  return format === 'raw' || isRemote(location) ? undefined : factsOfFile(location, format);
}

/** An overlay's header may name a place that its base has left. */
async function factsOver(base: StorageInfo): Promise<ContentFacts> {
  const beneath = await contentFacts(base);
  return {
    isEncrypted: beneath?.isEncrypted === true,
    isVersioned: (base.isImmutable === true || base.modifiedMs !== undefined) && beneath?.isVersioned !== false,
    othersModifiedMs: [base.modifiedMs ?? [], beneath?.othersModifiedMs ?? []].flat().map(Math.floor),
    othersVersion: JSON.stringify([base.identity, base.modifiedMs, beneath?.othersVersion]),
  };
}

async function factsOfFile(location: string, format: ImageFormat): Promise<ContentFacts> {
  const directory = directoryFor(location);
  const own = await stat(location, { bigint: true });
  const chain: (QemuInfo & { encrypted?: boolean })[] = [];
  for await (const info of chainOf(await inspect(location, format), directory)) chain.push(info);

  const last = chain[chain.length - 1];
  const unread = last['full-backing-filename'];
  let isVersioned = unread === undefined || (unread.startsWith('/') && last['backing-filename-format'] === 'raw');
  const versions = [];
  const othersModifiedMs = [];
  for (const path of new Set(chain.flatMap((info) => filesNamedBy(info, directory)))) {
    const other = await stat(path, { bigint: true });
    if (other.dev === own.dev && other.ino === own.ino) continue;
    isVersioned &&= other.isFile();
    if (other.isFile()) othersModifiedMs.push(Number(other.mtimeMs));
    versions.push(other.isFile() ? [path, other.ino, other.size, other.mtimeNs, other.ctimeNs].join(' ') : path);
  }
  const isEncrypted = format === 'luks' || chain.some(({ encrypted }) => encrypted);
  return { isEncrypted, isVersioned, othersModifiedMs, othersVersion: JSON.stringify([unread, ...versions]) };
}
