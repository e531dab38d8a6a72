// The disk within an object in one of qemu's formats. qemu reads the object through us, from a private socket.
import type { Medium } from '../../hba/medium.js';
import { NbdMedium } from '../nbd/nbd-medium.js';
import { servePrivately } from '../nbd/private-server.js';
import type { QemuImage } from '../qemu/image-options.js';
import { QemuNbd } from '../qemu/qemu-nbd.js';
import type { ObjectMedium } from './object-medium.js';

/** Closing the result leaves `bytes` open. */
export async function throughQemu(bytes: ObjectMedium, image: QemuImage): Promise<Medium> {
  const explain = (error: unknown): never => {
    throw bytes.failure ?? error;
  };
  bytes.fetchAhead();
  const server = await servePrivately(bytes);
  const qemu = new QemuNbd(() => Promise.resolve({ ...image, socket: server.socket }));
  const disk = await NbdMedium.open(qemu).catch(async (error) => {
    await server.close();
    return explain(error);
  });
  return {
    sizeBytes: disk.sizeBytes,
    readOnly: true,
    limits: disk.limits,
    read: (offsetBytes, data) => disk.read(offsetBytes, data).catch(explain),
    write: () => bytes.write(),
    sync: () => bytes.sync(),
    // The adapter asks for holes only where it could make them.
    zero: () => bytes.write(),
    extent: (offsetBytes) => disk.extent(offsetBytes).catch(explain),
    cancel() {
      disk.cancel();
      bytes.cancel();
    },
    async close() {
      bytes.cancel();
      await disk.close().finally(() => server.close());
    },
  };
}
