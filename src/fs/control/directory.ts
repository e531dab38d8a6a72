import { constants } from 'node:fs';
import { messageOf, SdbcError } from '../../os/errors.js';
import type { FileHandle, NodeId } from '../filesystem.js';
import { EventStream } from './event-stream.js';
import type { Mount } from './file.js';
import { decodeInput, MAX_INPUT_BYTES } from './input.js';
import { controlFileAt, EVENTS_NODE, isControlDirectory } from './tree.js';

const ACCESS_MODE = constants.O_WRONLY | constants.O_RDWR;

/** Reads and writes of the files under /.sdctl. */
export class ControlDirectory {
  readonly events: EventStream;
  /** What each handle is in the middle of reading, so that a long value is all of one moment. */
  private readonly values = new Map<FileHandle, Buffer>();

  /** `onChanged` records the mount's settings; a write is answered only after it. */
  constructor(
    private readonly mount: Mount,
    private readonly onChanged: () => Promise<void>,
  ) {
    this.events = new EventStream(mount.volumes);
  }

  modeOf(node: NodeId): number {
    if (isControlDirectory(node)) return constants.S_IFDIR | 0o700;
    const file = controlFileAt(this.mount, node);
    return constants.S_IFREG | (file.read ? 0o400 : 0) | (file.write ? 0o200 : 0);
  }

  /** The kernel lets root past the mode, so this checks it again. */
  open(node: NodeId, handle: FileHandle, flags: number): void {
    const file = controlFileAt(this.mount, node);
    const access = flags & ACCESS_MODE;
    if (access === constants.O_RDONLY && !file.read) throw new SdbcError('EACCES', `${file.name} can only be written`);
    if (access !== constants.O_RDONLY && !file.write) {
      throw this.remember(new SdbcError('EACCES', `${file.name} can only be read`));
    }
    if (node === EVENTS_NODE) this.events.open(handle);
  }

  release(handle: FileHandle): void {
    this.values.delete(handle);
    this.events.release(handle);
  }

  async read(
    node: NodeId,
    handle: FileHandle,
    offset: number,
    bytes: number,
    interrupt?: AbortSignal,
  ): Promise<Buffer> {
    if (node === EVENTS_NODE) return this.events.read(handle, bytes, interrupt);
    let value = offset === 0 ? undefined : this.values.get(handle);
    if (!value) {
      const text = controlFileAt(this.mount, node).read?.() ?? '';
      this.values.set(handle, (value = Buffer.from(text === '' ? '' : `${text}\n`)));
    }
    return value.subarray(offset, offset + bytes);
  }

  async write(node: NodeId, data: Uint8Array): Promise<void> {
    const file = controlFileAt(this.mount, node);
    try {
      if (data.length > MAX_INPUT_BYTES) throw new SdbcError('EFBIG', `${file.name} takes 64 KiB at most`);
      await file.write?.(file.takesAnything ? '' : decodeInput(data));
    } catch (error) {
      throw this.remember(error);
    }
    if (!file.takesAnything) await this.onChanged();
  }

  private remember<Failure>(error: Failure): Failure {
    this.mount.lastError = messageOf(error);
    return error;
  }
}
