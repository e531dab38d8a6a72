import { addressOf } from './memory.js';
import { pooledFunction } from './pooled-call.js';

const AT_FDCWD = -100;
const MAX_HANDLE_BYTES = 128;
/** Offsets in one buffer: the mount's id, a `struct file_handle`, and the path. */
const AT = { mountId: 0, length: 8, type: 12, handle: 16, path: 16 + MAX_HANDLE_BYTES };

const nameToHandleAt = pooledFunction<[number, number, number, number, number]>('name_to_handle_at', 'int', [
  'int',
  'uintptr_t',
  'uintptr_t',
  'uintptr_t',
  'int',
]);

/** The name by which NFS would know a file, where its filesystem has one. Unlike an inode number, it is not reused. */
export async function fileHandleOf(path: string): Promise<string | undefined> {
  if (process.platform !== 'linux') return undefined;
  const memory = Buffer.alloc(AT.path + Buffer.byteLength(path) + 1);
  memory.writeUInt32LE(MAX_HANDLE_BYTES, AT.length);
  memory.write(path, AT.path);
  const base = addressOf(memory);
  return nameToHandleAt(AT_FDCWD, base + AT.path, base + AT.length, base + AT.mountId, 0).then(
    () => memory.toString('hex', AT.type, AT.handle + memory.readUInt32LE(AT.length)),
    () => undefined,
  );
}
