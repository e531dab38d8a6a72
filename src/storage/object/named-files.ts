// The other files that an image's header would have qemu open. An image from a server is a stranger's, and could name any
// file of this machine, so this is asked before qemu sees it.
import type { ImageFormat } from '../qemu/formats.js';

/** Stands for a name that is not in the head, or for files that a descriptor lists. */
const UNKNOWN = '';

const QCOW = { versionAt: 4, backingAt: 8, backingLengthAt: 16, featuresAt: 79, hasDataFile: 4, headerLengthAt: 100 };
const DATA_FILE_EXTENSION = 0x44415441;
const QED = { featuresAt: 16, hasBacking: 1, backingAt: 56, backingLengthAt: 60 };
const VMDK = { capacityAt: 12 };
const LEAST_HEAD_BYTES = 512;

export function namedFiles(format: ImageFormat, start: Buffer): string[] {
  const head = Buffer.concat([start], Math.max(start.length, LEAST_HEAD_BYTES));
  const textAt = (at: number, length: number): string =>
    at + length <= head.length ? head.toString('utf8', at, at + length) : UNKNOWN;
  if (format === 'qcow' || format === 'qcow2') {
    const backingAt = Number(head.readBigUInt64BE(QCOW.backingAt));
    const backing = backingAt === 0 ? [] : [textAt(backingAt, head.readUInt32BE(QCOW.backingLengthAt))];
    const hasDataFile = head.readUInt32BE(QCOW.versionAt) >= 3 && head[QCOW.featuresAt] & QCOW.hasDataFile;
    return hasDataFile ? [...backing, ...dataFilesIn(head)] : backing;
  }
  if (format === 'qed' && head[QED.featuresAt] & QED.hasBacking) {
    return [textAt(head.readUInt32LE(QED.backingAt), head.readUInt32LE(QED.backingLengthAt))];
  }
  return format === 'vmdk' ? vmdkFiles(head) : [];
}

function dataFilesIn(head: Buffer): string[] {
  const names: string[] = [];
  for (let at = head.readUInt32BE(QCOW.headerLengthAt); at + 8 <= head.length;) {
    const [type, length] = [head.readUInt32BE(at), head.readUInt32BE(at + 4)];
    if (type === 0) return names.length > 0 ? names : [UNKNOWN];
    if (type === DATA_FILE_EXTENSION) names.push(head.toString('utf8', at + 8, at + 8 + length));
    at += 8 + Math.ceil(length / 8) * 8;
  }
  return [UNKNOWN];
}

/** A sparse vmdk without a capacity is only a wrapper for a descriptor. */
function vmdkFiles(head: Buffer): string[] {
  const text = head.toString('latin1');
  const holdsItsData =
    text.startsWith('COWD') || (text.startsWith('KDMV') && head.readBigUInt64LE(VMDK.capacityAt) > 0);
  if (!holdsItsData) return [UNKNOWN];
  return text.includes('parentFileNameHint') ? [/parentFileNameHint="([^"]*)"/.exec(text)?.[1] ?? UNKNOWN] : [];
}
