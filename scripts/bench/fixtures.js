// What the jobs work on, and what they should leave. All contents come from fixed seeds.
import { createCipheriv, createHash } from 'node:crypto';
import { closeSync, mkdirSync, openSync, readFileSync, writeFileSync, writeSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { KIB, MIB } from './measures.js';
import { run } from './processes.js';

const IMAGE_BYTES = 2048 * MIB;
const TREE = { files: 2086, folders: 200, bytes: 39 * MIB };
/** It also seeds the hash that orders each folder, and so the order in which tar reads. */
const UUID = '5dbc5dbc-5dbc-4dbc-8dbc-5dbc5dbc5dbc';

export const RECORDS = { count: 200, bytes: 4 * KIB };
export const EXTENT_BYTES = 64 * KIB;
/** Spread evenly. The last ends the image, so that cp has no need to set a disk's size. */
export const EXTENT_OFFSETS = Array.from(
  { length: 500 },
  (_, index) => Math.floor(((index + 1) * (IMAGE_BYTES / EXTENT_BYTES)) / 500 - 1) * EXTENT_BYTES,
);

/** A function that gives the next so many bytes. */
export function seededBytes(seed) {
  const cipher = createCipheriv('aes-256-ctr', createHash('sha256').update(seed).digest(), Buffer.alloc(16));
  return (length) => cipher.update(Buffer.alloc(length));
}

/** Sizes are log-normal, as in a source tree: most files are a few KiB, and a few hold much of the data. */
export function writeTree(root, contents) {
  const bytes = seededBytes('tree');
  const uniform = () => (bytes(4).readUInt32LE() + 0.5) / 2 ** 32;
  const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  const folders = [root];
  const anyFolder = () => folders[Math.floor(uniform() * folders.length)];
  while (folders.length < TREE.folders) folders.push(join(anyFolder(), `folder-${folders.length}`));
  const weights = Array.from({ length: TREE.files }, () => Math.exp(1.7 * normal()));
  const bytesPerWeight = TREE.bytes / weights.reduce((total, weight) => total + weight);
  return weights.map((weight, index) => {
    const file = join(anyFolder(), `file-${index}`);
    mkdirSync(dirname(file), { recursive: true });
    const random = bytes(Math.ceil(weight * bytesPerWeight));
    writeFileSync(file, contents?.(random.length) ?? random);
    return file;
  });
}

function writeExtents(image, flags, bytes) {
  const fd = openSync(image, flags);
  for (const offset of EXTENT_OFFSETS) writeSync(fd, bytes(EXTENT_BYTES), 0, EXTENT_BYTES, offset);
  closeSync(fd);
}

export const copyImage = (from, to) => run('cp', ['--sparse=always', '--reflink=never', from, to]);

export function makeExt4(files, image) {
  // Left lazy, the kernel would fill the inode tables in the middle of a job.
  const extended = `hash_seed=${UUID},lazy_itable_init=0,lazy_journal_init=0`;
  const layout = ['-t', 'ext4', '-b', '4096', '-U', UUID, '-E', extended];
  return run('mke2fs', ['-q', ...layout, '-d', files, image, `${IMAGE_BYTES / KIB}k`]);
}

async function makeFixtures(folder) {
  const names = ['tree', 'ext4', 'sparse', 'beforeDiscards', 'afterDiscards', 'records'];
  const paths = Object.fromEntries(names.map((name) => [name, join(folder, name)]));
  const files = writeTree(paths.tree);
  await makeExt4(paths.tree, paths.ext4);
  writeExtents(paths.sparse, 'w', seededBytes('sparse'));
  await copyImage(paths.ext4, paths.beforeDiscards);
  writeExtents(paths.beforeDiscards, 'r+', seededBytes('discards'));
  await copyImage(paths.ext4, paths.afterDiscards);
  writeExtents(paths.afterDiscards, 'r+', Buffer.alloc);
  writeFileSync(paths.records, seededBytes('records')(RECORDS.count * RECORDS.bytes));

  async function readSources() {
    for (const file of [...files, paths.records]) readFileSync(file);
    await copyImage(paths.sparse, join(folder, 'sparse-copy'));
  }
  return { ...paths, readSources };
}

let fixtures;

/** Made once for a run. `readSources` brings what the jobs copy from into the host's page cache. */
export const fixturesIn = (scratch) => (fixtures ??= makeFixtures(join(scratch, 'fixtures')));
