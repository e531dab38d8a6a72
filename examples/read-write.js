import { writeFileSync } from 'node:fs';
import { createSd, HIT, RDBUF, RDWRBUF } from 'sdbc';

writeFileSync('demo.img', Buffer.alloc(2 ** 20), { flag: 'wx' });
const sd = createSd({ cacheBytes: 16 * 2 ** 20 });
const cd = await sd.open('demo.img');
await sd.attach(cd);

// Lock FBA 8 and read it. A change stays private to the buffer until it is written.
const buffer = await sd.allocBuf(cd, 8, 1, RDWRBUF);
buffer.vec[0].set(Buffer.from('hello'));
await sd.write(buffer, 8, 1);
buffer.vec[0].set(Buffer.from('wrong'));
await sd.uncommit(buffer, 8, 1);
sd.freeBuf(buffer);

const again = await sd.allocBuf(cd, 8, 1, RDBUF);
console.log(Buffer.concat(again.vec).toString('utf8', 0, 5), again.status === HIT ? 'from the cache' : 'from the disk');
sd.freeBuf(again);

console.log(sd.stats(cd).dirtyBytes, 'bytes dirty');
await sd.flush(cd);
console.log(sd.stats(cd).dirtyBytes, 'bytes dirty');
await sd.shutdown();
