// A disk in memory, behind an adapter of its own. Run it with: node examples/ram-adapter.js
import {
  AdapterCapabilities,
  attachDisk,
  decodeCommand,
  describeDisk,
  DevInfo,
  hbaAttachSetup,
  hbaDetach,
  Sense,
  senseData,
  Tran,
} from 'sdbc/scsi';

const BLOCK_BYTES = 4096;

// AdapterCapabilities supplies getCap and setCap, which leaves only start.
class RamAdapter extends AdapterCapabilities {
  constructor(sizeBytes) {
    super();
    this.bytes = Buffer.alloc(sizeBytes);
    this.disk = { product: 'RAM', sizeBytes, blockBytes: BLOCK_BYTES };
  }

  start(packet) {
    const command = decodeCommand(packet);
    const reply = describeDisk(command, this.disk);
    if (reply) packet.reply(reply);
    else if (command.operation === 'request-sense') packet.reply(packet.device.takeSense());
    else if (command.operation === 'synchronize-cache') packet.complete();
    else if (command.operation === 'read' || command.operation === 'write') this.transfer(packet, command);
    else packet.fail(senseData(Sense.INVALID_OPCODE));
    return Tran.ACCEPT;
  }

  transfer(packet, { operation, lba, blocks }) {
    if ((lba + blocks) * BLOCK_BYTES > this.bytes.length) return packet.fail(senseData(Sense.LBA_OUT_OF_RANGE));
    let offset = lba * BLOCK_BYTES;
    for (const segment of packet.data) {
      const stored = this.bytes.subarray(offset, (offset += segment.length));
      if (operation === 'read') segment.set(stored);
      else stored.set(segment);
    }
    packet.complete();
  }
}

const dip = new DevInfo('ram');
const dma = { maxTransferBytes: 65536, maxSegments: 16, granularityBytes: BLOCK_BYTES };
hbaAttachSetup(dip, dma, new RamAdapter(16 * 2 ** 20));
const disk = await attachDisk(dip, { onDetached: () => hbaDetach(dip) });
console.log(`${disk.sizeBytes} bytes in sectors of ${disk.sectorBytes}`);

// One 512-byte FBA. The driver reads the sector around it and writes that back whole.
const data = Buffer.alloc(512);
data.write('hello');
await disk.write(3, [data], true);

const copy = Buffer.alloc(512);
await disk.read(3, [copy]);
console.log(`FBA 3 says ${copy.toString('utf8', 0, 5)}`);

// This adapter has no command for zeroing, so the driver writes zeros.
await disk.zero(0, 8);
await disk.read(3, [copy]);
console.log(`after zeroing, its first byte is ${copy[0]}`);
await disk.close();
