// What sets a block device apart from a file. It is opened and locked as one, and claimed from the kernel besides.
import { open, type FileHandle } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { describeBacking } from '../../os/device-identity.js';
import { SdbcError } from '../../os/errors.js';
import { deviceSizeNow, measureDevice } from '../../os/image-file.js';
import { Loss } from '../loss.js';
import { InstantWatch } from './watch/local-watch.js';

/** Device numbers are reused, so what stands behind the number counts too. */
export async function deviceIdentity(key: string, realPath: string): Promise<string> {
  return `${key}/${crc32(await describeBacking(realPath))}`;
}

export async function deviceSizeAt(realPath: string, readOnly: boolean): Promise<number> {
  const handle = await open(realPath, 'r');
  return (await measureUsableDevice(handle, readOnly).finally(() => handle.close())).sizeBytes;
}

export async function measureUsableDevice(handle: FileHandle, readOnly: boolean): ReturnType<typeof measureDevice> {
  const shape = await measureDevice(handle.fd);
  // Linux opens a read-only device for writing, and fails only the writes.
  if (shape.readOnly && !readOnly) throw new SdbcError('EROFS', 'read-only device');
  return shape;
}

/** A device has no time of its last change, so only its size can be watched. */
export class DeviceWatch extends InstantWatch {
  private readonly sizeBytes: number;

  constructor(private readonly fd: number) {
    super();
    this.sizeBytes = deviceSizeNow(fd);
  }

  seemsWell(): boolean {
    return deviceSizeNow(this.fd) >= this.sizeBytes;
  }

  examine(): Promise<string | undefined> {
    return Promise.resolve(this.seemsWell() ? undefined : Loss.SHRUNK);
  }
}
