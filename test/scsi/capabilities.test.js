// scsi_ifgetcap(9F), in both its versions, and tran_getcap(9E): a test for each statement.
import { describe, expect, test, vi } from 'vitest';
import * as scsi from '../../src/scsi/index.ts';
import { ScsiDevice } from '../../src/scsi/scsi-device.js';
import { DMA, rig, RigAdapter } from './rig.js';
import { errno, filled, readBack, track, twinDisk } from './twins.js';

const { CAPABILITIES, lookupCapability, ScsiOption, Status, Whom } = scsi;
const withCode = (code) => expect.objectContaining({ code });

/** A target that no driver has negotiated with. */
function freshDevice({ vectors, properties, dma } = {}) {
  const dip = new scsi.DevInfo('rig', properties);
  const resets = { reset: () => true, resetNotify: () => true };
  scsi.hbaAttachSetup(dip, { ...DMA, ...dma }, Object.assign(new RigAdapter(), resets, vectors));
  return new ScsiDevice(dip, 0, 0);
}

describe('names and results', () => {
  test('names are exact, with three aliases', () => {
    expect(CAPABILITIES.map(lookupCapability)).toEqual(CAPABILITIES);
    expect(['dma_max', 'msg_out', 'wide_xfer'].map(lookupCapability)).toEqual(['dma-max', 'msg-out', 'wide-xfer']);
    expect(['DMA-MAX', 'lun_reset', 'toString', ''].filter(lookupCapability)).toEqual([]);
  });

  test("calls reach the adapter's vectors with the address, the canonical name, the value and whom", () => {
    const vectors = { getCap: vi.fn(() => 42), setCap: vi.fn(() => 1) };
    const device = freshDevice({ vectors });
    expect([device.ifGetCap('msg_out', Whom.ALL), device.ifSetCap('wide_xfer', 1)]).toEqual([42, 1]);
    expect(vectors.getCap).toHaveBeenCalledWith(device, 'msg-out', 0);
    expect(vectors.setCap).toHaveBeenCalledWith(device, 'wide-xfer', 1, 1);
  });

  test('setting gives 1 when set, 0 when not variable, and -1 when undefined or refused', () => {
    const device = freshDevice();
    const results = [
      ['parity', 0],
      ['initiator-id', 3],
      ['nonsense', 1],
      ['parity', 2],
      ['qfull-retries', 0.5],
    ];
    expect(results.map((pair) => device.ifSetCap(...pair))).toEqual([1, 0, -1, -1, -1]);
    expect([device.ifGetCap('parity'), device.ifGetCap('nonsense')]).toEqual([0, -1]);
  });

  test('a BlockDevice turns those into EPERM and EINVAL, and an image defines every capability', async () => {
    const { disk } = await twinDisk();
    expect(() => disk.setCapability('geometry', 1)).toThrow(withCode('EPERM'));
    expect(() => disk.setCapability('parity', 2)).toThrow(withCode('EINVAL'));
    expect(() => disk.setCapability('nonsense', 1)).toThrow(withCode('EINVAL'));
    expect(CAPABILITIES.filter((name) => disk.getCapability(name) === -1)).toEqual([]);
  });

  test('an adapter may support only some', async () => {
    const { device } = await rig({ fixed: { parity: -1, 'total-sectors': -1, 'msg-out': 1 } });
    expect([device.ifGetCap('parity'), device.ifSetCap('parity', 1), device.ifSetCap('msg-out', 0)]).toEqual([
      -1, -1, 0,
    ]);
    expect(device.ifGetCap('geometry')).toBe(-1);
  });
});

describe('whom', () => {
  test('TARGET affects that target alone', () => {
    const device = freshDevice();
    const other = new ScsiDevice(device.dip, 1, 0);
    device.ifSetCap('parity', 0, Whom.TARGET);
    expect([device.ifGetCap('parity'), other.ifGetCap('parity'), device.ifGetCap('parity', Whom.ALL)]).toEqual([
      0, 1, 1,
    ]);
  });

  test('our adapters do not set for all targets, as recommended', () => {
    expect(freshDevice().ifSetCap('parity', 0, Whom.ALL)).toBe(0);
  });

  test.each(['cmd-dev-resume', 'cmd-path-busy'])('%s is stored in the framework, without the adapter', (name) => {
    const vectors = { getCap: vi.fn(), setCap: vi.fn() };
    const device = freshDevice({ vectors });
    expect(device.ifGetCap(name, Whom.TARGET_DRIVER)).toBe(0);
    expect([1, 2].map((value) => device.ifSetCap(name, value, Whom.TARGET_DRIVER))).toEqual([1, -1]);
    expect([name, 'parity'].map((name) => device.ifGetCap(name, Whom.TARGET_DRIVER))).toEqual([1, -1]);
    expect([...vectors.getCap.mock.calls, ...vectors.setCap.mock.calls]).toEqual([]);
  });
});

describe('values', () => {
  const SWITCHES = `msg-out disconnect synchronous wide-xfer parity untagged-qing tagged-qing auto-rqsense
    reset-notification linked-cmds lun-reset tran-layer-retries`.split(/\s+/);

  test.each([...SWITCHES.map((name) => [name, 1]), ['qfull-retries', 255], ['qfull-retry-interval', 1000]])(
    '%s ranges from 0 to %i',
    (name, max) => {
      const device = freshDevice();
      const outcomes = [0, -1, max, max + 1].map((value) => [device.ifSetCap(name, value), device.ifGetCap(name)]);
      expect(outcomes.flat()).toEqual([1, 0, -1, 0, 1, max, -1, max]);
    },
  );

  test.each(
    Object.entries({
      DR: 'disconnect',
      TAG: 'tagged-qing',
      PARITY: 'parity',
      WIDE: 'wide-xfer',
      SYNC: 'synchronous',
      LINK: 'linked-cmds',
    }),
  )('without the option %s, %s stays off', (option, name) => {
    const device = freshDevice({ properties: { 'scsi-options': 0x107ff8 & ~ScsiOption[option] } });
    expect([device.ifSetCap(name, 1), device.ifGetCap(name)]).toEqual([0, 0]);
  });

  test('initiator-id is the host bus address', () => {
    expect(freshDevice().ifGetCap('initiator-id')).toBe(7);
    expect(freshDevice({ properties: { 'scsi-initiator-id': 6 } }).ifGetCap('initiator-id')).toBe(6);
  });

  test('dma-max-arch counts the scatter-gather list, needs no adapter, and cannot be set', () => {
    const vectors = { getCap: vi.fn() };
    const device = freshDevice({ vectors });
    expect([device.ifGetCap('dma-max-arch'), device.ifSetCap('dma-max-arch', 512)]).toEqual([16 * 4096, 0]);
    expect(freshDevice({ dma: { maxTransferBytes: 1024 } }).ifGetCap('dma-max-arch')).toBe(1024);
    expect(vectors.getCap).not.toHaveBeenCalled();
  });

  test('interconnect-type comes from the transport vector', () => {
    const device = freshDevice({ vectors: { interconnectType: scsi.Interconnect.SAS } });
    expect([device.ifGetCap('interconnect-type'), device.ifSetCap('interconnect-type', 1)]).toEqual([11, 0]);
    expect(freshDevice().ifGetCap('interconnect-type')).toBe(-1);
  });

  test('sector-size is 512 at first, and the DMA attributes follow it', () => {
    const device = freshDevice();
    expect(device.ifGetCap('sector-size')).toBe(512);
    expect([1000, 4096].map((value) => device.ifSetCap('sector-size', value))).toEqual([-1, 1]);
    expect(device.dma.granularityBytes).toBe(4096);
  });

  test.each([{ dma: { granularityBytes: 4096 } }, { disk: { blockBytes: 4096 } }, { fixed: { 'sector-size': 4096 } }])(
    'with %j the driver moves whole sectors of 4096, and cannot be talked out of it',
    async (options) => {
      const { disk, adapter } = await rig(options);
      expect(() => disk.setCapability('sector-size', 512)).toThrow();
      adapter.script();
      await readBack(disk, 1);
      expect(adapter.seen[0].blocks * adapter.disk.blockBytes).toBe(4096);
      expect([disk.getCapability('sector-size'), disk.getCapability('total-sectors')]).toEqual([4096, 2 ** 18]);
    },
  );

  test('geometry needs total-sectors, packs heads over sectors, and cannot be set', () => {
    const device = freshDevice();
    expect([device.ifGetCap('geometry'), device.ifSetCap('geometry', 1)]).toEqual([-1, 0]);
    const geometryFor = (sectors) => device.ifSetCap('total-sectors', sectors) && device.ifGetCap('geometry');
    expect([2 ** 21 - 1, 2 ** 21].map(geometryFor)).toEqual([0x00400020, 0x00ff003f]);
  });

  test('the driver reports the geometry, or none where the adapter has none', async () => {
    expect((await rig()).disk.geometry).toEqual({ cylinders: 130, heads: 255, sectors: 63 });
    expect((await rig({ fixed: { geometry: -1 } })).disk.geometry).toBeUndefined();
  });
});

describe('what they change', () => {
  test('dma-max splits later transfers', async () => {
    const { disk, adapter } = await rig();
    expect(disk.getCapability('dma-max')).toBe(DMA.maxTransferBytes);
    for (const value of [511, DMA.maxTransferBytes + 1]) expect(() => disk.setCapability('dma-max', value)).toThrow();
    disk.setCapability('dma-max', 1600);
    adapter.script();
    await readBack(disk, 10, 4096);
    expect(adapter.seen.map(({ lba, blocks }) => `${lba}+${blocks}`)).toEqual(['10+3', '13+3', '16+2']);
  });

  test.each([
    [[], 256],
    [['tagged-qing'], 3],
    [['tagged-qing', 'untagged-qing'], 1],
    [['auto-rqsense'], 1],
  ])('with %j off, the queue is %i deep', async (names, depth) => {
    const { disk, adapter } = await rig();
    for (const name of names) disk.setCapability(name, 0);
    const kept = adapter.keepPackets();
    const reads = Array.from({ length: 300 }, (_, fba) => readBack(disk, fba));
    expect(kept.length).toBe(depth);
    while (kept.length > 0) kept.shift().complete();
    await Promise.all(reads);
  });

  test.each([
    [1, ['write', 'read']],
    [0, ['write', 'request-sense', 'read']],
  ])('with auto-rqsense %i the commands are %j', async (value, operations) => {
    const { disk, adapter } = await rig();
    disk.setCapability('auto-rqsense', value);
    adapter.script((packet) => queueMicrotask(() => packet.fail(scsi.errorSense(errno('EDQUOT'), 'write'))));
    const [write] = await Promise.allSettled([disk.write(0, [filled(1)], false), readBack(disk, 8)]);
    expect([write.reason.code, adapter.operations()]).toEqual(['EDQUOT', operations]);
  });

  test.each([
    [0, 'EBUSY', 1],
    [2, 'EBUSY', 3],
    [3, 'done', 4],
  ])('qfull-retries %i against three QUEUE FULLs, at qfull-retry-interval', async (retries, state, sent) => {
    const { disk, adapter, clock } = await rig();
    disk.setCapability('qfull-retries', retries);
    disk.setCapability('qfull-retry-interval', 40);
    adapter.script(...Array(3).fill((packet) => packet.complete(Status.QUEUE_FULL)));
    const read = track(readBack(disk, 0));
    await clock.advance(79);
    expect(adapter.seen.length).toBe(Math.min(2, sent));
    await clock.advance(41);
    expect([read.state, adapter.seen.length]).toEqual([state, sent]);
  });

  test('lun-reset exists, as 0, only where the adapter resets', () => {
    expect(freshDevice().ifGetCap('lun-reset')).toBe(0);
    const device = freshDevice({ vectors: { reset: undefined } });
    expect([device.ifGetCap('lun-reset'), device.ifSetCap('lun-reset', 1)]).toEqual([-1, -1]);
  });

  test('a LUN reset reaches the adapter only while lun-reset is 1', async () => {
    const device = freshDevice();
    expect(await device.reset(scsi.Reset.LUN)).toBe(false);
    device.ifSetCap('lun-reset', 1);
    expect(await device.reset(scsi.Reset.LUN)).toBe(true);
    await expect((await rig()).disk.reset('lun')).rejects.toEqual(withCode('EPERM'));
  });

  test.each([
    [16, [16]],
    [-1, [16]],
    [10, [10, 10]],
  ])('max-cdb-length %i sends 32 MiB in CDBs of %j bytes', async (maxBytes, lengths) => {
    const { disk, adapter } = await rig({ fixed: { 'max-cdb-length': maxBytes } });
    expect(Math.max(...adapter.seen.map(({ cdb }) => cdb.length))).toBe(lengths[0]);
    adapter.script();
    await disk.write(0, [Buffer.alloc(2 ** 25)], false);
    expect(adapter.seen.map(({ cdb }) => cdb.length)).toEqual(lengths);
  });

  test('a disk past 2 TiB needs 16-byte CDBs', async () => {
    const disk = { sizeBytes: 2 ** 42 };
    await expect(rig({ disk, fixed: { 'max-cdb-length': 12 } })).rejects.toThrow(/raise max-cdb-length/);
    const large = await rig({ disk });
    expect(() => large.disk.setCapability('max-cdb-length', 10)).toThrow(withCode('EINVAL'));
  });
});
