// The image that the web server offers: a 2 GiB ext4, about a quarter full, as a compressed qcow2 and as a raw file.
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { makeExt4, seededBytes, writeTree } from './fixtures.js';
import { MIB } from './measures.js';
import { run } from './processes.js';

/** Compressing it takes a while, so it is kept between runs. A change to its contents needs a new number. */
const KEPT = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'sdbc-bench', 'web-image-1');
const FILLER = { files: 120, bytes: 4 * MIB };

export const TREE_FOLDER = 'tree';
export const ONE_FILE = { path: 'var/lib/app/data', bytes: MIB };
/** Each is alone in its folder, since rclone asks about every file that it lists. */
export const WEB_PATHS = { qcow2: 'qcow2/disk.qcow2', raw: 'raw/disk.img' };

/** New bytes alternate with repeats of recent ones, in a mix that qcow2 compresses about as it does programs. */
function compressibleBytes(seed) {
  const random = seededBytes(seed);
  return (length) => {
    const bytes = random(length);
    for (let at = 2048; at + 24 < length;) {
      // The dice are the random bytes that the repeat replaces.
      const [dice, distance] = [bytes[at], 1 + (bytes.readUInt16LE(at + 1) % 2048)];
      for (const end = at + 4 + (dice % 16); at < end; at++) bytes[at] = bytes[at - distance];
      at += (dice >> 4) % 7;
    }
    return bytes;
  };
}

async function build(folder) {
  const files = join(folder, 'files');
  const [qcow2, raw] = [join(folder, WEB_PATHS.qcow2), join(folder, WEB_PATHS.raw)];
  const bytes = compressibleBytes('web');
  for (const path of [qcow2, raw, join(files, ONE_FILE.path)]) mkdirSync(dirname(path), { recursive: true });
  writeTree(join(files, TREE_FOLDER), bytes);
  writeFileSync(join(files, ONE_FILE.path), bytes(ONE_FILE.bytes));
  mkdirSync(join(files, 'usr'));
  for (let index = 0; index < FILLER.files; index++) {
    writeFileSync(join(files, 'usr', `filler-${index}`), bytes(FILLER.bytes));
  }
  await makeExt4(files, raw);
  rmSync(files, { recursive: true });
  await run('qemu-img', ['convert', '-c', '-f', 'raw', '-O', 'qcow2', raw, qcow2], { timeout: 1_200_000 });
}

/** The folder that holds `WEB_PATHS`. */
export async function webRoot() {
  if (existsSync(KEPT)) return KEPT;
  console.error(`Building the image for the web server in ${KEPT}`);
  mkdirSync(dirname(KEPT), { recursive: true });
  const folder = mkdtempSync(`${KEPT}-`);
  try {
    await build(folder);
    renameSync(folder, KEPT);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
  return KEPT;
}
