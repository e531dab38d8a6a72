import { writeFileSync } from 'node:fs';
import { createSd, NOBLOCK, PENDING, RDBUF } from 'sdbc';

writeFileSync('letters.img', Buffer.alloc(2 ** 20, 'abc'), { flag: 'wx' });
const sd = createSd({ cacheBytes: 16 * 2 ** 20 });
const cd = await sd.open('letters.img', { readOnly: true });
await sd.attach(cd);

const handle = sd.allocHandle({ disconnect: () => console.log('waiting for the disk'), read: onReady });
let reads = 0;

function startRead() {
  sd.allocBuf(cd, 0, 8, RDBUF | NOBLOCK, handle);
  // A hit is complete already, and no callback follows.
  if (handle.status !== PENDING) onReady();
}

function onReady() {
  if (handle.error) throw handle.error;
  console.log('read', Buffer.concat(handle.vec).toString('utf8', 0, 3));
  sd.freeBuf(handle);
  if (++reads < 2) return startRead();
  sd.freeHandle(handle);
  sd.shutdown().then(() => console.log('done'));
}

startRead();
