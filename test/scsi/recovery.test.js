import { describe, expect, test, vi } from 'vitest';
import { AbandonedTransfer, Reset, Sense, senseData, Status } from '../../src/scsi/index.ts';
import { rig } from './rig.js';
import { errno, filled, readBack, settle, track, twinDisk } from './twins.js';

/** The timeout, and a second for each step of recovery. */
const GIVE_UP_MS = 34_000;
const states = (outcomes) => outcomes.map(({ state }) => state);

/** A twin whose next call hangs. */
async function hangingOnce(options) {
  const twin = await twinDisk(options);
  twin.medium.holds = () => twin.medium.held.length === 0;
  return twin;
}

describe('timeouts', () => {
  test.each([
    [1, ['abort', Reset.LUN, Reset.TARGET]],
    [0, ['abort', Reset.TARGET]],
  ])('with lun-reset %i the steps are %j', async (lunReset, steps) => {
    const log = [];
    const vectors = { abort: () => !log.push('abort'), reset: (_device, level) => !log.push(level) };
    const { disk, adapter, clock } = await rig({ vectors });
    disk.setCapability('lun-reset', lunReset);
    adapter.keepPackets();
    const read = track(readBack(disk, 0));
    await clock.advance(30_000);
    expect(log).toEqual([]);
    await clock.advance(4000);
    expect(log).toEqual(steps);
    expect(read.error).toBeInstanceOf(AbandonedTransfer);
    expect(clock.timers.size).toBe(0);
  });

  test('an abort that works ends it there', async () => {
    const reset = vi.fn();
    const { disk, adapter, clock } = await rig({
      vectors: { abort: (_device, packet) => packet.drop('aborted'), reset },
    });
    adapter.keepPackets();
    const read = track(readBack(disk, 0));
    await clock.advance(GIVE_UP_MS);
    expect([read.state, read.error instanceof AbandonedTransfer, reset.mock.calls]).toEqual(['ETIMEDOUT', false, []]);
  });

  test('a late write never lands on newer data', async () => {
    const { disk, medium, clock } = await hangingOnce({ limits: { maxZeroBytes: 4096 } });
    const late = track(disk.write(8, [filled(1, 1024)], false));
    await clock.advance(GIVE_UP_MS);
    const released = track(late.error.released);
    const later = [
      disk.write(9, [filled(2)], false),
      disk.zero(9, 1),
      disk.zero(0, 2048),
      disk.write(10, [filled(3)], true),
    ];
    const outcomes = later.map(track);
    await settle();
    expect(states([...outcomes, released])).toEqual(['ETIMEDOUT', 'ETIMEDOUT', 'ETIMEDOUT', 'done', 'pending']);
    expect(outcomes[0].error).not.toBeInstanceOf(AbandonedTransfer);
    medium.held[0].go();
    await late.error.released;
    await disk.write(9, [filled(2)], false);
    expect(await readBack(disk, 9)).toEqual(filled(2));
  });

  test('the quarantine covers the whole sector of a partial write, and those who waited for it', async () => {
    const { disk, medium, clock } = await twinDisk({ sectorBytes: 4096 });
    medium.holds = ({ name }) => name === 'write';
    const writes = [0, 1, 2].map((fba) => track(disk.write(fba, [filled(1)], false)));
    await clock.advance(GIVE_UP_MS);
    expect(writes.map(({ error }) => error instanceof AbandonedTransfer)).toEqual([true, false, false]);
    await expect(disk.write(7, [filled(2)], false)).rejects.toThrow(/still hangs/);
    expect(medium.held.length).toBe(1);
  });

  test('a split transfer is abandoned if any part is, and released when all are', async () => {
    const { disk, medium, clock } = await twinDisk({ dmaMaxBytes: 512 });
    medium.holds = () => true;
    const read = track(readBack(disk, 0, 1536));
    medium.held[0].fail(errno('EIO'));
    await clock.advance(GIVE_UP_MS);
    const released = track(read.error.released);
    for (const index of [1, 2]) {
      expect(released.state).toBe('pending');
      medium.held[index].go();
      await settle();
    }
    expect(released.state).toBe('done');
  });

  test('everything queued behind a hung disk fails in bounded time, and it holds only its share of threads', async () => {
    const { disk, medium, clock } = await twinDisk({ limits: { maxConcurrent: 16 } });
    medium.holds = () => true;
    const reads = Array.from({ length: 1000 }, (_, fba) => track(readBack(disk, fba)));
    await clock.advance(GIVE_UP_MS);
    expect(new Set(states(reads))).toEqual(new Set(['ETIMEDOUT']));
    expect([medium.held.length, reads.filter(({ error }) => error.released).length]).toEqual([16, 16]);
  });

  test('a long queue on a slow disk is no timeout', async () => {
    const { disk, medium, clock } = await twinDisk();
    disk.setCapability('auto-rqsense', 0);
    medium.before = () => new Promise((resolve) => clock.after(10_000, resolve));
    const reads = Array.from({ length: 10 }, (_, fba) => track(readBack(disk, fba)));
    await clock.advance(100_000);
    expect(new Set(states(reads))).toEqual(new Set(['done']));
  });

  test.each([
    ['BUSY', (packet) => packet.complete(Status.BUSY)],
    ['unit attention', (packet) => packet.fail(senseData(Sense.RESET_OCCURRED))],
  ])('endless %s times out', async (_name, step) => {
    const { disk, adapter, clock } = await rig({ commandTimeoutMs: 400 });
    adapter.script(...Array(1000).fill(step));
    const read = track(readBack(disk, 0));
    await clock.advance(1000);
    expect(read.state).toBe('ETIMEDOUT');
  });

  test('a transfer that is cut short fails', async () => {
    const { disk, adapter } = await rig();
    adapter.script((packet) => packet.reply(filled(1)));
    await expect(readBack(disk, 0, 1024)).rejects.toMatchObject({ code: 'EIO' });
  });

  test('close does not wait for a hung command, and keeps the storage open under it', async () => {
    const { disk, medium, clock } = await hangingOnce({ limits: { maxConcurrent: 1 } });
    const writes = [0, 1].map((fba) => track(disk.write(fba, [filled(1)], false)));
    const close = track(disk.close());
    await clock.advance(1000);
    expect([...states([...writes, close]), medium.closed]).toEqual(['ENXIO', 'ENXIO', 'done', false]);
    expect(writes[0].error).toBeInstanceOf(AbandonedTransfer);
    medium.held[0].go();
    await settle();
    expect([medium.closed, medium.calls.length, clock.timers.size]).toEqual([true, 1, 0]);
  });
});

test.each([1, 0])('resets under load cause no error (auto-rqsense %i)', async (autoSense) => {
  const { disk, medium, clock } = await twinDisk({ limits: { maxConcurrent: 4 } });
  disk.setCapability('auto-rqsense', autoSense);
  medium.holds = () => true;
  medium.cancel = () => medium.held.shift()?.fail(errno('ECANCELED'));
  const writes = Array.from({ length: 60 }, (_, fba) => track(disk.write(fba, [filled(fba)], fba % 7 === 0)));
  for (let round = 0; round < 200; round++) {
    await disk.reset(['lun', 'target', 'bus'][round % 3]);
    await clock.advance(20);
    for (const call of medium.held.splice(0)) call.go();
    await settle();
  }
  expect(new Set(states(writes))).toEqual(new Set(['done']));
  expect(writes.every((_, fba) => medium.bytes[fba * 512] === fba)).toBe(true);
});

describe('a failed flush', () => {
  async function holding(...calls) {
    const twin = await twinDisk();
    twin.medium.holds = () => twin.medium.held.length < calls.length;
    return { ...twin, outcomes: calls.map((call) => track(call(twin.disk))) };
  }
  const sync = (disk) => disk.sync();
  const write = (disk) => disk.write(0, [filled(1)], false);
  const durableWrite = (disk) => disk.write(1, [filled(1)], true);

  test.each([sync, durableWrite])('%o fails a sync beside it, even one that came back first', async (failing) => {
    const { disk, medium, outcomes } = await holding(failing, sync);
    medium.held[1].go();
    await settle();
    medium.held[0].fail(errno('ENOSPC'));
    await settle();
    expect(states(outcomes)).toEqual(['ENOSPC', 'ENOSPC']);
    await disk.sync();
  });

  test.each([write, durableWrite])('has a %o that was under way made again', async (change) => {
    const { medium, outcomes } = await holding(sync, change);
    medium.held[0].fail(errno('EIO'));
    await settle();
    medium.held[1].go();
    await settle();
    expect(states(outcomes)).toEqual(['EIO', 'done']);
    expect(medium.calls.map(({ name }) => name)).toEqual(['sync', 'write', 'write']);
  });

  test('is not retried away by a reset', async () => {
    const { disk, medium, outcomes } = await holding(sync);
    await disk.reset('target');
    medium.held[0].fail(errno('EIO'));
    await settle();
    expect([outcomes[0].state, medium.calls.length]).toEqual(['EIO', 1]);
  });

  test.each([
    ['go', 'done'],
    ['fail', 'EIO'],
  ])('no sync succeeds beside an abandoned one; after its late %s the next is %s', async (ending, state) => {
    const { disk, medium, clock } = await holding(sync);
    await clock.advance(GIVE_UP_MS);
    await expect(disk.sync()).rejects.toMatchObject({ code: 'ETIMEDOUT' });
    medium.held[0][ending](errno('EIO'));
    await settle();
    const next = track(disk.sync());
    await settle();
    expect(next.state).toBe(state);
    await disk.sync();
  });

  test.each([
    ['a power cycle', senseData(Sense.POWER_ON_OCCURRED)],
    ['a deferred error', Buffer.of(0x73, 3, 0x0c, 0, 0, 0, 0, 0)],
  ])('%s that a read runs into fails the next sync', async (_name, sense) => {
    const { disk, adapter } = await rig();
    adapter.script((packet) => packet.fail(sense));
    await readBack(disk, 0);
    await expect(disk.sync()).rejects.toMatchObject({ code: 'EIO' });
    await disk.sync();
  });
});
