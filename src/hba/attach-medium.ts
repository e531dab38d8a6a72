// From any Medium to a BlockDevice.
import { systemClock, type Clock } from '../os/clock.js';
import { SdbcError } from '../os/errors.js';
import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import { isSectorSize, MAX_SECTOR_BYTES } from '../scsi/capabilities.js';
import { attachDisk } from '../scsi/disk.js';
import { DevInfo, hbaAttachSetup, hbaDetach } from '../scsi/hba.js';
import { injectFaults } from './fault-injector.js';
import type { FaultRules } from './fault-rules.js';
import { MediumAdapter } from './medium-adapter.js';
import type { Medium } from './medium.js';

export interface AdapterOptions {
  readonly readOnly: boolean;
  /** Storage with larger sectors keeps its own. */
  readonly sectorBytes?: number;
  /** Storage with a lower limit keeps its own. */
  readonly dmaMaxBytes?: number;
  readonly faults?: FaultRules;
  readonly clock?: Clock;
  readonly commandTimeoutMs?: number;
}

function attachAdapter(medium: Medium, options: AdapterOptions): DevInfo {
  const { limits } = medium;
  const { sectorBytes = FBA_BYTES, dmaMaxBytes = Infinity, faults, clock = systemClock } = options;
  if (!isSectorSize(sectorBytes)) {
    const cure = `give a power of two from ${FBA_BYTES} to ${MAX_SECTOR_BYTES}`;
    throw new SdbcError('EINVAL', `${sectorBytes} is not a sector size: ${cure}`);
  }
  const blockBytes = Math.max(sectorBytes, limits.sectorBytes);
  const maxTransferBytes = Math.floor(Math.min(dmaMaxBytes, limits.maxTransferBytes) / blockBytes) * blockBytes;
  if (!(maxTransferBytes > 0)) {
    throw new SdbcError('EINVAL', `dma-max is less than one sector: give at least ${blockBytes} bytes`);
  }
  const adapter = new MediumAdapter(medium, { blockBytes, readOnly: options.readOnly || medium.readOnly }, clock);
  // A medium is ready again as soon as its reset resolves.
  const dip = new DevInfo('image', { 'scsi-reset-delay': 0 });
  const dma = { maxTransferBytes, maxSegments: limits.maxSegments, granularityBytes: blockBytes };
  hbaAttachSetup(dip, dma, faults ? injectFaults(adapter, faults, clock) : adapter);
  return dip;
}

/** The device owns the medium from here on: it is closed with the device, or if attaching fails. */
export async function attachMedium(medium: Medium, options: AdapterOptions): Promise<BlockDevice> {
  let dip: DevInfo;
  try {
    dip = attachAdapter(medium, options);
  } catch (error) {
    await medium.close();
    throw error;
  }
  const onDetached = (): Promise<void> => {
    hbaDetach(dip);
    return medium.close();
  };
  return attachDisk(dip, { clock: options.clock, commandTimeoutMs: options.commandTimeoutMs, onDetached });
}
