import { createSd, PINNABLE, WRBUF } from 'sdbc';
import * as scsi from 'sdbc/scsi';

// A disk that reads as zeros, forgets what it is given, and can be full.
class FlakyAdapter extends scsi.AdapterCapabilities {
  full = true;

  start(packet) {
    const command = scsi.decodeCommand(packet);
    const reply = scsi.describeDisk(command, { product: 'FLAKY', sizeBytes: 2 ** 20, blockBytes: 512 });
    if (command.operation === 'read') for (const segment of packet.data) segment.fill(0);
    if (reply) packet.reply(reply);
    else if (command.operation === 'write' && this.full) packet.fail(scsi.errorSense({ code: 'ENOSPC' }, 'write'));
    else packet.complete();
    return scsi.Tran.ACCEPT;
  }
}

const adapter = new FlakyAdapter();
function connect() {
  const dip = new scsi.DevInfo('flaky');
  scsi.hbaAttachSetup(dip, { maxTransferBytes: 65536, maxSegments: 16, granularityBytes: 512 }, adapter);
  return scsi.attachDisk(dip, { onDetached: () => scsi.hbaDetach(dip) });
}

const sd = createSd({ cacheBytes: 2 ** 20, safeStore: false });
sd.registerPinned((cd, fba, lengthFbas) => console.log('pinned', fba, lengthFbas));
sd.registerUnpinned((cd, fba, lengthFbas) => console.log('unpinned', fba, lengthFbas));
const cd = await sd.open({ name: 'flaky', connect });
await sd.attach(cd);

const buffer = await sd.allocBuf(cd, 16, 8, WRBUF | PINNABLE);
for (const segment of buffer.vec) segment.fill(1);
await sd.write(buffer, 16, 8);
sd.freeBuf(buffer);
await sd.flush(cd).catch((error) => console.log(error.code, sd.info(cd).state));

await sd.discardPinned(cd, 16, 2);
adapter.full = false;
await sd.flush(cd);
console.log(sd.info(cd).state);
await sd.shutdown();
