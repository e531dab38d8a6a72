// One workload, run once for each of its disk operations with that operation failing.
import { describe, expect, test } from 'vitest';
import { NOCACHE, RDBUF, WRTHRU } from '../../src/index.js';
import { errno } from '../scsi/twins.js';
import { expectBytes } from '../support/bytes.js';
import { fbas, MODULES, part, rig, SMALLEST_CACHE } from './rig.js';

const DISK_FBAS = 1024;

/** What each FBA may hold. A write that failed may or may not have happened; one that succeeded has. */
class Model {
  constructor(original) {
    this.versions = Array.from({ length: DISK_FBAS }, (_, fba) => [part(original, fba, 1)]);
  }

  write(fba, bytes, certain) {
    for (let index = 0; index * 512 < bytes.length; index++) {
      this.versions[fba + index] = [part(bytes, index, 1), ...(certain ? [] : this.versions[fba + index])];
    }
  }

  check(fba, bytes, what) {
    const wrong = this.versions
      .slice(fba, fba + bytes.length / 512)
      .findIndex((versions, index) => !versions.some((version) => version.equals(part(bytes, index, 1))));
    expect(wrong, `the first wrong FBA after ${fba} in ${what}`).toBe(-1);
  }
}

/** Says whether the workload got as far as the failing operation. */
async function runFailing(module, firstFailure, failureCount) {
  const options = { module, cacheBytes: SMALLEST_CACHE, sizeBytes: DISK_FBAS * 512 };
  const { sd, cd, clock, medium, original, put, get } = await rig(options);
  const model = new Model(original);
  const when = `with operation ${firstFailure} failing`;
  let operations = 0;
  medium.before = () => {
    const index = operations++ - firstFailure;
    if (index >= 0 && index < failureCount) throw errno('EIO');
  };
  const attempt = (promise, onSuccess) =>
    promise.then(onSuccess, (error) => {
      expect([error.code, operations > firstFailure], when).toEqual(['EIO', true]);
    });
  // The direct module has no copy of what a failed sync lost. It stays failed, and promises nothing more.
  const gaveUp = () => module === 'direct' && sd.info(cd).state === 'failed';

  for (let step = 0; step < 30 && !gaveUp(); step++) {
    const fba = (step * 149) % (DISK_FBAS - 100);
    const data = fbas(1 + ((step * 61) % 99), step);
    const through = step % 7 === 3;
    model.write(fba, data, false);
    await attempt(put(fba, data, through ? WRTHRU : 0), () => {
      model.write(fba, data, true);
      if (through) expectBytes(part(medium.durable, fba, data.length / 512), data, `a write-through ${when}`);
    });
    const readFba = Math.max(fba - 170, 0);
    const flags = step % 5 === 4 ? WRTHRU | NOCACHE : 0;
    await attempt(get(readFba, 60, flags), (bytes) => model.check(readFba, bytes, `a read ${when}`));
    if (step % 6 === 5) await attempt(sd.flush(cd), () => model.check(0, medium.durable, `a flush ${when}`));
    if (step % 10 === 8) await clock.advance(1000);
  }

  const reached = operations > firstFailure;
  medium.mend();
  if (gaveUp()) {
    await expect(sd.shutdown(), when).rejects.toMatchObject({ code: 'EIO' });
    return reached;
  }
  await sd.flush(cd);
  expect(sd.stats(cd), when).toMatchObject({ dirtyBytes: 0, pinnedBytes: 0 });
  model.check(0, medium.durable, `the disk ${when}`);
  for (let fba = 0; fba < DISK_FBAS; fba += 64) expectBytes(await get(fba, 64), part(medium.durable, fba, 64), when);
  // Nearly the whole cache in one buffer: no page or lock has leaked.
  sd.freeBuf(await sd.allocBuf(cd, 0, (SMALLEST_CACHE / 512) * (15 / 16), RDBUF));
  await sd.shutdown();
  return reached;
}

describe.each(MODULES)('the %s module stays consistent', (module) => {
  test.each([
    ['the Nth operation fails', 1],
    ['every operation from the Nth on fails', Infinity],
  ])('when %s, for every N', async (_, failureCount) => {
    let operation = 0;
    while (await runFailing(module, operation, failureCount)) operation++;
    expect(operation).toBeGreaterThan(50);
  });
});
