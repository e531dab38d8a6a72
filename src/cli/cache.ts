import { stat } from 'node:fs/promises';
import { alignColumns } from '../fs/control/table.js';
import { codeOf, messageOf, quote, SdbcError } from '../os/errors.js';
import { systemFiles } from '../os/local-files.js';
import { resolveMountpoint } from '../os/mount.js';
import { type Contents, contentsOf } from '../storage/cache-dir/contents.js';
import { localPathOf } from '../storage/kinds.js';
import { imageOperand, optionalPath } from './arguments.js';
import { type Invocation, UsageError } from './command.js';
import { printLine, shown } from './output.js';
import { formatSize } from './size.js';
import type { cacheOptions } from './table.js';

const sumOf = (items: readonly { bytes: number }[]): string =>
  formatSize(items.reduce((sum, { bytes }) => sum + bytes, 0));

function describeList({ images, writeLogs }: Contents): string[] {
  const rows = [
    ...images.map(({ image, bytes, inUse }) => [formatSize(bytes), inUse ? 'in use' : 'idle', shown(image ?? '-')]),
    ...writeLogs.map(({ path, bytes }) => [formatSize(bytes), 'write log', shown(path)]),
  ];
  if (rows.length === 0) return ['The cache directory is empty.'];
  return alignColumns([['SIZE', 'STATE', 'IMAGE'], ...rows, [sumOf([...images, ...writeLogs]), 'in all', '']]);
}

function describeCleared({ images, writeLogs }: Contents): string[] {
  const left = `Left ${sumOf(writeLogs)} of write logs, which may hold data: "sdbc recover --cache-dir" drains them.`;
  return [`Freed ${sumOf(images)}.`, ...(writeLogs.length > 0 ? [left] : [])];
}

/** As a mount names it. The image itself may be gone. */
function locationOf(word: string): string {
  const { path } = imageOperand(word);
  return localPathOf(path) === path ? resolveMountpoint(path) : path;
}

export async function run({ operands, options }: Invocation<typeof cacheOptions>): Promise<void> {
  const [word, given, ...words] = operands;
  const action = word.trim().toLowerCase();
  if (action !== 'list' && action !== 'clear')
    throw new UsageError(`${quote(word)} is not an action; choose from list, clear`);
  const directory = optionalPath(given ?? options['cache-dir']);
  if (directory === undefined) throw new UsageError(`DIR is missing; usage: sdbc cache ${action} DIR`);
  if (given !== undefined && options['cache-dir'] !== undefined)
    throw new UsageError('give DIR or --cache-dir, not both');
  if (!(await stat(directory).catch(() => undefined))?.isDirectory()) {
    throw new SdbcError('ENOENT', `${quote(directory)} is not a directory; give the one that --cache-dir named`);
  }
  const locations = words.map(locationOf);
  const isChosen = (image: string | null): boolean => words.length === 0 || locations.includes(image ?? '');
  const found = await contentsOf(systemFiles, directory, action === 'clear' ? isChosen : undefined).catch((error) => {
    throw new SdbcError(
      codeOf(error),
      `cannot ${action} ${quote(directory)} (${messageOf(error)}); run this as its owner`,
    );
  });
  const contents = { ...found, images: found.images.filter(({ image }) => isChosen(image)) };
  const lines = action === 'list' ? describeList(contents) : describeCleared(contents);
  printLine(options.json ? JSON.stringify({ version: 1, ...contents }, null, 2) : lines.join('\n'));
}
