// Images in the formats that qemu reads but cannot make.
import { deflateSync } from 'node:zlib';

/** Big-endian numbers of the given width, by their offsets. */
function record(lengthBytes, words, longs = {}) {
  const bytes = Buffer.alloc(lengthBytes);
  for (const [at, value] of Object.entries(words)) bytes.writeUInt32BE(value, Number(at));
  for (const [at, value] of Object.entries(longs)) bytes.writeBigUInt64BE(BigInt(value), Number(at));
  return bytes;
}

/** One compressed block. */
export function cloopOf(disk) {
  const block = deflateSync(disk);
  const header = record(152, { 128: disk.length, 132: 1 }, { 136: 152, 144: 152 + block.length });
  header.write('#!/bin/sh\n#V2.0 Format\n');
  return Buffer.concat([header, block]);
}

/** One compressed chunk, the table that lists it, and the trailer. */
export function dmgOf(disk) {
  const chunk = deflateSync(disk);
  const table = record(244, { 0: 0x6d697368, 204: 0x80000005 }, { 220: disk.length / 512, 236: chunk.length });
  const plist = Buffer.from(`<plist><data>${table.toString('base64')}</data></plist>`);
  const trailer = record(
    512,
    { 0: 0x6b6f6c79, 4: 4, 8: 512 },
    { 216: chunk.length, 224: plist.length, 492: disk.length / 512 },
  );
  return Buffer.concat([chunk, plist, trailer]);
}
