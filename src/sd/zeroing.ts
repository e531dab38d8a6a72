import type { Clock } from '../os/clock.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { FbaRange } from './blocks.js';
import { endOf } from './ranges.js';

const FIRST_STEP_FBAS = 1 << 16;
const QUICK_STEP_MS = 250;

/** Storage may have to write every byte, and must show progress meanwhile. So a step grows only after a quick one. */
export async function zeroInSteps(
  device: BlockDevice,
  range: FbaRange,
  clock: Clock,
  onZeroed: (lengthFbas: number) => void,
): Promise<void> {
  for (let { fba } = range, stepFbas = FIRST_STEP_FBAS; fba < endOf(range);) {
    // A cut at a round address splits none of the storage's clusters.
    const lengthFbas = Math.min(endOf(range) - fba, stepFbas - (fba % FIRST_STEP_FBAS));
    const beganMs = clock.nowMs();
    await device.zero(fba, lengthFbas);
    onZeroed(lengthFbas);
    fba += lengthFbas;
    if (clock.nowMs() - beganMs < QUICK_STEP_MS) stepFbas *= 2;
  }
}
