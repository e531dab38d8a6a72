import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { createSd } from '../../dist/index.js';
import { MIB } from '../support/bytes.js';
import { waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

function cacheIn(box) {
  const sd = createSd({ cacheBytes: MIB, safeStore: false, stateDir: box.path('state') });
  box.defer(() => sd.shutdown());
  return sd;
}

test('a URL opens what its path or its address opens', async () => {
  const box = sandbox();
  const path = box.image('50% é #1?.img', MIB);
  box.start(['qemu-nbd', '-t', '-f', 'raw', '-k', box.path('socket'), box.image('served', 2 * MIB)]);
  const sd = cacheIn(box);
  const cd = await sd.open(pathToFileURL(path));
  expect([sd.info(cd).path, await sd.open(path)]).toEqual([path, cd]);

  const url = new URL(`nbd+unix:///?socket=${box.path('socket')}`);
  await waitFor('the server', () => sd.open(url).then(Boolean, () => false));
  expect(sd.info(await sd.open(url)).sizeBytes).toBe(2 * MIB);
});

test.each([
  [new URL('mailto:disk'), /opens no "mailto:" URL/],
  [new URL('file://elsewhere/disk.img'), /no path of this machine/],
  [new URL('file:///disk#1.img'), /pathToFileURL/],
  [undefined, /an image is a path/],
  [{ name: 'no connect' }, /\{ name, connect \}/],
  [{ connect() {} }, /needs a name/],
])('%s is refused', async (disk, why) => {
  await expect(cacheIn(sandbox()).open(disk)).rejects.toMatchObject({
    code: 'EINVAL',
    message: expect.stringMatching(why),
  });
});
