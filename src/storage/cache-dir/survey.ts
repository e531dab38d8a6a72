// What a cache directory holds, by the space that its files take.
import { join } from 'node:path';
import type { LocalFiles } from '../../os/local-files.js';
import { chunksIn, type FileName, logsIn, parseNames } from './format.js';

export interface SizedFile {
  readonly path: string;
  readonly bytes: number;
}

export interface Survey {
  readonly cached: readonly (FileName & SizedFile)[];
  readonly logs: readonly SizedFile[];
  readonly totalBytes: number;
}

export const bytesOf = (files: readonly SizedFile[]): number => files.reduce((sum, { bytes }) => sum + bytes, 0);

/** One call at a time, so that it leaves the thread pool to the images. */
export async function survey(files: LocalFiles, directory: string): Promise<Survey> {
  const sized = async (path: string): Promise<SizedFile> => ({ path, bytes: await files.allocatedBytes(path) });
  const cached = [];
  const logs = [];
  for (const file of parseNames(await files.list(chunksIn(directory)))) {
    cached.push({ ...file, ...(await sized(join(chunksIn(directory), file.name))) });
  }
  for (const name of await files.list(logsIn(directory))) logs.push(await sized(join(logsIn(directory), name)));
  return { cached, logs, totalBytes: bytesOf(cached) + bytesOf(logs) };
}
