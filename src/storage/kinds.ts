// The kinds of storage. Each says, in its own folder, how it is addressed, opened, locked and recognised again.
import { cephKind } from './ceph/kind.js';
import { fileKind } from './file/kind.js';
import { httpKind } from './http/kind.js';
import { nbdKind } from './nbd/kind.js';
import { s3Kind } from './s3/kind.js';
import type { StorageKind } from './storage.js';

/** The first that claims a word has it. What has no scheme is a path: a file or a block device, in any format. */
const KINDS: readonly StorageKind[] = [nbdKind, cephKind, httpKind, s3Kind, fileKind];

export function kindOf(text: string): StorageKind {
  return KINDS.find((kind) => kind.claims(text)) ?? fileKind;
}

/** Whether it is an address, behind which a server may put any disk. */
export function isRemote(text: string): boolean {
  return kindOf(text) !== fileKind;
}

export function localPathOf(location: string): string | undefined {
  return kindOf(location).localPathOf(location);
}
