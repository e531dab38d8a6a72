import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { mount } from 'sdbc';
import * as scsi from 'sdbc/scsi';

const bytes = Buffer.alloc(2 ** 20);

class RamAdapter extends scsi.AdapterCapabilities {
  start(packet) {
    const command = scsi.decodeCommand(packet);
    const reply = scsi.describeDisk(command, { product: 'RAM', sizeBytes: bytes.length, blockBytes: 512 });
    const from = bytes.subarray(command.lba * 512);
    if (reply) packet.reply(reply);
    else if (command.operation === 'read') packet.reply(from.subarray(0, command.blocks * 512));
    else if (command.operation === 'synchronize-cache') packet.complete();
    else if (command.operation !== 'write') packet.fail(scsi.senseData(scsi.Sense.INVALID_OPCODE));
    else {
      from.set(Buffer.concat(packet.data));
      packet.complete();
    }
    return scsi.Tran.ACCEPT;
  }
}

function connect() {
  const dip = new scsi.DevInfo('ram');
  scsi.hbaAttachSetup(dip, { maxTransferBytes: 65536, maxSegments: 16, granularityBytes: 512 }, new RamAdapter());
  return scsi.attachDisk(dip, { onDetached: () => scsi.hbaDetach(dip) });
}

// This disk dies with the program, so there is nothing for a safe store to save.
const mounted = await mount([{ name: 'ram', connect }], 'mnt', { cacheBytes: 2 ** 20, safeStore: false });
try {
  // Another process uses the mount, while this one stays free to serve it.
  const { stdout } = await promisify(execFile)('sh', ['-c', 'printf hello 1<> mnt/ram; wc -c mnt/ram']);
  console.log(stdout.trim());
} finally {
  await mounted.unmount();
}
console.log('the disk says', bytes.toString('utf8', 0, 5));
