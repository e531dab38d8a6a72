// A program that mounts a disk of its own, kept in own.bin, and disk.img. Each line of its input is an expression,
// whose outcome it prints as a line of JSON.
import { closeSync, existsSync, fstatSync, openSync, readvSync, writevSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { mount } from 'sdbc';
import * as scsi from 'sdbc/scsi';

class FileAdapter extends scsi.AdapterCapabilities {
  fd = openSync('own.bin', 'r+');

  start(packet) {
    const command = scsi.decodeCommand(packet);
    const reply = scsi.describeDisk(command, { product: 'OWN', sizeBytes: fstatSync(this.fd).size, blockBytes: 512 });
    const transfer = { read: readvSync, write: writevSync, 'synchronize-cache': () => {} }[command.operation];
    if (reply) packet.reply(reply);
    else if (!transfer) packet.fail(scsi.senseData(scsi.Sense.INVALID_OPCODE));
    else if (transfer === writevSync && existsSync('full')) packet.fail(scsi.errorSense({ code: 'ENOSPC' }, 'write'));
    else {
      transfer(this.fd, packet.data, command.lba * 512);
      packet.complete();
    }
    return scsi.Tran.ACCEPT;
  }
}

function connect() {
  const [dip, adapter] = [new scsi.DevInfo('own'), new FileAdapter()];
  scsi.hbaAttachSetup(dip, { maxTransferBytes: 65536, maxSegments: 16, granularityBytes: 512 }, adapter);
  return scsi.attachDisk(dip, { onDetached: () => closeSync(adapter.fd) });
}

const own = { name: process.argv[2], connect };
const notices = [];
const options = { cacheBytes: 8 * 2 ** 20, onNotice: (line) => notices.push(line) };
const start = async (disks = [own, 'disk.img'], more = {}, at = 'mnt') =>
  (globalThis.mounted = await mount(disks, at, { ...options, ...more })).mountpoint;
Object.assign(globalThis, { own, notices, start });

for await (const line of createInterface({ input: process.stdin })) {
  try {
    console.log(JSON.stringify({ value: await (0, eval)(line) }));
  } catch ({ code, message }) {
    console.log(JSON.stringify({ code, message }));
  }
}
