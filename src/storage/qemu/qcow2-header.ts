// The first cluster of a qcow2 file, as qemu's docs/interop/qcow2.txt lays it out. All numbers are big-endian.
export const QCOW2_MAGIC = 'QFI\xfb';
export const At = {
  version: 4,
  backingName: 8,
  backingNameBytes: 16,
  clusterBits: 20,
  size: 24,
  cipher: 32,
  l1Entries: 36,
  l1: 40,
  refcounts: 48,
  refcountClusters: 56,
  headerBytes: 100,
} as const;
export const VERSION_2_BYTES = 72;

/** A whole qcow2 of 1 PiB that holds nothing, for reading only: its tables lie past its end, and so read as zeros. */
export function emptyQcow2(): Buffer {
  const header = Buffer.alloc(VERSION_2_BYTES);
  header.write(QCOW2_MAGIC, 'latin1');
  header.writeUInt32BE(2, At.version);
  header.writeUInt32BE(20, At.clusterBits);
  header.writeBigUInt64BE(2n ** 50n, At.size);
  header.writeUInt32BE(2 ** 13, At.l1Entries);
  header.writeBigUInt64BE(2n ** 20n, At.l1);
  header.writeBigUInt64BE(2n ** 21n, At.refcounts);
  header.writeUInt32BE(1, At.refcountClusters);
  return header;
}
