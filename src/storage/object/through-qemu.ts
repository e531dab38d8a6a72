// The disk within an object in one of qemu's formats. qemu reads the object through us, from a private socket.
import type { Medium } from '../../hba/medium.js';
import { codeOf } from '../../os/errors.js';
import { NbdMedium } from '../nbd/nbd-medium.js';
import { servePrivately } from '../nbd/private-server.js';
import type { QemuImage } from '../qemu/image-options.js';
import { QemuNbd } from '../qemu/qemu-nbd.js';
import type { ObjectMedium } from './object-medium.js';

/** Closing the result leaves `bytes` open. */
export async function throughQemu(bytes: ObjectMedium, image: QemuImage): Promise<Medium> {
  /** qemu would only say EIO. */
  const explained = <Result>(call: Promise<Result>): Promise<Result> => {
    const earlier = bytes.failure;
    return call.catch((error) => {
      throw bytes.loss ?? (bytes.failure === earlier || codeOf(error) === 'ECANCELED' ? error : bytes.failure);
    });
  };
  bytes.fetchAhead();
  const server = await servePrivately(bytes);
  const qemu = new QemuNbd(() =>
    bytes.loss ? Promise.reject(bytes.loss) : Promise.resolve({ ...image, socket: server.socket }),
  );
  const disk = await explained(NbdMedium.open(qemu)).catch(async (error) => {
    await server.close();
    throw error;
  });
  disk.readsWhole = true;
  return {
    sizeBytes: disk.sizeBytes,
    readOnly: true,
    limits: disk.limits,
    read: (offsetBytes, data) => explained(disk.read(offsetBytes, data)),
    write: () => bytes.write(),
    sync: () => bytes.sync(),
    // The adapter asks for holes only where it could make them.
    zero: () => bytes.write(),
    extent: (offsetBytes) => explained(disk.extent(offsetBytes)),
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
