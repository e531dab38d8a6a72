// An adapter whose vectors a test can replace and watch, over a disk that forgets what it is given.
import * as scsi from '../../src/scsi/index.ts';
import { ManualClock } from './twins.js';

export const DMA = { maxTransferBytes: 2 ** 26, maxSegments: 16, granularityBytes: 512 };

export class RigAdapter extends scsi.AdapterCapabilities {
  disk = { product: 'RIG', sizeBytes: 2 ** 30, blockBytes: 512 };
  /** Every command, with its CDB. */
  seen = [];
  /** Returns what `start` should, or undefined to let the disk answer. */
  intercept = () => undefined;

  start(packet) {
    const command = scsi.decodeCommand(packet);
    this.device = packet.device;
    this.seen.push({ ...command, cdb: Buffer.from(packet.cdb.subarray(0, packet.cdbBytes)), data: packet.data });
    const result = this.intercept(packet, command);
    if (result !== undefined) return result;
    const reply =
      command.operation === 'request-sense' ? packet.device.takeSense() : scsi.describeDisk(command, this.disk);
    if (reply) packet.reply(reply);
    else packet.complete();
    return scsi.Tran.ACCEPT;
  }

  /** Gives the next commands to these functions, one each. */
  script(...steps) {
    this.seen = [];
    this.intercept = (packet, { operation }) =>
      steps.length > 0 && operation !== 'request-sense' ? (steps.shift()(packet) ?? scsi.Tran.ACCEPT) : undefined;
  }

  /** Keeps every packet from now on, in the array that it returns. */
  keepPackets() {
    const kept = [];
    this.intercept = (packet) => kept.push(packet) && scsi.Tran.ACCEPT;
    return kept;
  }

  operations() {
    return this.seen.map(({ operation }) => operation);
  }
}

export async function rig({ vectors, fixed, disk, dma, flags, properties, ...options } = {}) {
  const adapter = Object.assign(new RigAdapter(fixed), vectors);
  Object.assign(adapter.disk, disk);
  const clock = new ManualClock();
  const dip = new scsi.DevInfo('rig', properties);
  scsi.hbaAttachSetup(dip, { ...DMA, ...dma }, adapter, flags);
  const attached = await scsi.attachDisk(dip, { clock, ...options });
  return { adapter, clock, dip, disk: attached, device: adapter.device };
}
