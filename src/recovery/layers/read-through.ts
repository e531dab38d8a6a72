import { MIB } from '../../os/size.js';
import { type BlockDevice, FBA_BYTES } from '../../scsi/block-device.js';
import { BLOCK_FBAS } from '../../sd/blocks.js';

const READ_FBAS = MIB / FBA_BYTES;
const READS_AT_ONCE = 8;

/** Reads a range for the sake of a cache on the way. `mayGoOn` is asked before each read. */
export async function readThrough(
  device: BlockDevice,
  fba: number,
  lengthFbas: number,
  mayGoOn: () => Promise<boolean> = () => Promise.resolve(true),
): Promise<void> {
  const endFba = Math.ceil((fba + lengthFbas) / BLOCK_FBAS) * BLOCK_FBAS;
  let nextFba = fba - (fba % BLOCK_FBAS);
  const work = async (): Promise<void> => {
    const memory = new Uint8Array(READ_FBAS * FBA_BYTES);
    while ((await mayGoOn()) && nextFba < endFba) {
      const fromFba = nextFba;
      nextFba = Math.min(endFba, fromFba + READ_FBAS);
      await device.read(fromFba, [memory.subarray(0, (nextFba - fromFba) * FBA_BYTES)]);
    }
  };
  await Promise.all(Array.from({ length: READS_AT_ONCE }, work)).finally(() => (nextFba = endFba));
}
