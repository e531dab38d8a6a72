// What users do to a disk, with each outcome told to the model.
import { NOCACHE, PINNABLE, RDBUF, RDWRBUF, WRBUF, WRTHRU } from '../../dist/sd/flags.js';
import { Handle } from '../../dist/sd/handle.js';
import { fillSector, SECTOR_BYTES, valueOf } from './disk.js';

const EXPECTED_ERRORS = ['EIO', 'ETIMEDOUT', 'ENXIO', 'EAGAIN', 'E2BIG', 'EBUSY', 'EINVAL'];

function sectorsOf(handle) {
  return handle.vec.flatMap((part) =>
    Array.from({ length: part.length / SECTOR_BYTES }, (_, i) => [part, i * SECTOR_BYTES]),
  );
}

/** Whether a call succeeded while its process lived. */
export function succeeds(process, call) {
  const outcome = call().then(
    () => process.alive,
    (error) => {
      if (process.alive && !EXPECTED_ERRORS.includes(error.code)) throw error;
      if (process.alive) process.machine.world.note('refusal', `${process.name} ${error.message}`);
      return false;
    },
  );
  return Promise.race([outcome, process.died.then(() => false)]);
}

export class Workload {
  constructor(world, disk, model) {
    Object.assign(this, { world, disk, model });
  }

  /** One random operation. */
  step(process, cd) {
    const { chance } = this.world;
    const lengthFbas = 1 + chance.below(chance.pick(4, 16, 48));
    // Most of the load is on one corner, so that writes overlap.
    const fba = chance.below(chance.pick(16, 64, this.disk.sectorCount - 48));
    const dice = chance.fraction();
    if (dice < 0.47) return this.write(process, cd, fba, lengthFbas);
    if (dice < 0.73) return this.read(process, cd, fba, lengthFbas);
    if (dice < 0.88) return this.punch(process, cd, fba, lengthFbas);
    return this.sync(process, cd);
  }

  read(process, cd, fba, lengthFbas) {
    const { sd } = process;
    return succeeds(process, async () => {
      const check = this.model.beginRead(fba, lengthFbas);
      const handle = await sd.allocBuf(
        cd,
        fba,
        lengthFbas,
        RDBUF | this.world.chance.pick(0, 0, NOCACHE),
        Handle.brief(),
      );
      if (process.alive) check(sectorsOf(handle).map((sector) => valueOf(...sector)));
      sd.freeBuf(handle);
    });
  }

  /** Retries until the whole disk has been read. */
  async verify(process, cd) {
    for (let fba = 0; fba < this.disk.sectorCount && process.alive;) {
      if (await this.read(process, cd, fba, 32)) fba += 32;
      else await this.world.sleep(100);
    }
  }

  write(process, cd, fba, lengthFbas, goesThrough = this.world.chance.happens(0.1)) {
    const { sd } = process;
    const { chance } = this.world;
    const value = this.world.stamp();
    const through = goesThrough ? WRTHRU : 0;
    const keepsBuffer = chance.happens(0.2);
    return this.#change(process, fba, lengthFbas, value, through !== 0, async (acknowledge) => {
      const flags = chance.pick(WRBUF, WRBUF, RDWRBUF) | PINNABLE;
      const handle = await sd.allocBuf(cd, fba, lengthFbas, flags, keepsBuffer ? undefined : Handle.brief());
      try {
        for (const sector of sectorsOf(handle)) fillSector(...sector, value);
        await sd.write(handle, fba, lengthFbas, through);
        acknowledge();
        // Changes that are never written must reach nothing.
        if (keepsBuffer) for (const sector of sectorsOf(handle)) fillSector(...sector, -value);
      } finally {
        sd.freeBuf(handle);
      }
    });
  }

  punch(process, cd, fba, lengthFbas) {
    return this.#change(process, fba, lengthFbas, 0, false, (acknowledge) =>
      process.sd.punch(cd, fba, lengthFbas).then(acknowledge),
    );
  }

  async sync(process, cd) {
    const synced = this.model.beginSync();
    const succeeded = await succeeds(process, () => process.sd.flush(cd));
    if (succeeded) synced();
    return succeeded;
  }

  async #change(process, fba, lengthFbas, value, durable, call) {
    if (!process.alive) return false;
    const write = this.model.beginWrite(process, fba, lengthFbas, value);
    const what = `${process.name} ${this.disk.name} ${fba}+${lengthFbas}=${value}`;
    const acknowledge = () => {
      if (!process.alive) return;
      this.world.note('write', what);
      this.model.endWrite(write, { acknowledged: true, durable });
    };
    this.world.note('begin', what);
    const succeeded = await succeeds(process, () => call(acknowledge));
    if (this.model.open.has(write)) this.model.endWrite(write);
    return succeeded;
  }
}
