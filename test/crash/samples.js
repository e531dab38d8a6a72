// The files in samples/ are stores that sdbc wrote, gzipped. Every later sdbc must read them, so never make them
// anew: a new version of the format gets samples of its own. For the same reason the offsets here are spelled out.
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32, gunzipSync } from 'node:zlib';
import { storePrefix } from '../../src/cache/store/place.js';
import { bootId } from '../../src/os/boot-id.js';
import { imageStorage } from '../../src/storage/image-storage.js';
import { MIB } from '../support/bytes.js';

export const SAMPLES = [
  { name: 'saved-v1', saved: true, recordsAt: 12288 },
  { name: 'safe-v1', saved: false, recordsAt: 5246976 },
  // Of a file that had grown from 512 KiB, with witnesses.
  { name: 'saved-v1-grown', saved: true, recordsAt: 12288 },
];

const ENTRY_AT = 4096;
/** The samples hold these sectors, each filled with its own label. */
const DIRTY_FBAS = [0, 9, 10, 13, 16, 17, 18, 19, 20, 21, 22, 23, 24, 2047];

export const BEFORE = Buffer.alloc(MIB, 'before');
export const AFTER = Buffer.from(BEFORE);
for (const fba of DIRTY_FBAS) AFTER.fill(`sector ${fba};`, fba * 512, (fba + 1) * 512);

export function loadSample({ name }) {
  return gunzipSync(readFileSync(join(import.meta.dirname, 'samples', `${name}.store.gz`)));
}

export function sealHeader(store) {
  store.writeUInt32LE(crc32(store.subarray(0, 100)), 100);
}

/** Makes `disk.img`, and changes the store as if a mount of that had left it in this boot. Returns a path for it. */
export async function placeSample(box, store, { saved }) {
  const image = box.image('disk.img', BEFORE);
  const { identity, location, modifiedMs } = await imageStorage(image, { readOnly: false }).describe();
  const { sizeBytes } = JSON.parse(
    store.toString('utf8', ENTRY_AT + 256, ENTRY_AT + 256 + store.readUInt32LE(ENTRY_AT)),
  );
  const text = Buffer.from(JSON.stringify({ identity, location, sizeBytes }));
  store.writeUInt32LE(text.length, ENTRY_AT);
  store.writeUInt32LE(crc32(text), ENTRY_AT + 4);
  store.writeDoubleLE(modifiedMs, ENTRY_AT + 8);
  store.set(text, ENTRY_AT + 256);
  if (!saved) store.fill(0, 32, 96).write(bootId(), 32);
  sealHeader(store);

  const directory = saved ? box.path('state/sdbc') : box.env.SDBC_STORE_DIR;
  mkdirSync(directory, { recursive: true });
  return join(directory, `${storePrefix(location)}0.store`);
}
