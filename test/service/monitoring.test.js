import { expect, onTestFinished, test, vi } from 'vitest';
import { progressLine } from '../../src/cli/progress.js';
import { ratesBetween } from '../../src/cli/rates.js';
import { statsTable } from '../../src/cli/stats-table.js';
import { Histogram, percentileUs } from '../../src/fs/latency.js';
import { zeroStats } from '../../src/sd/stats.js';
import { GIB, MIB, noise, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const ODD_NAME = 'a"b\\c {é}';

async function mounted() {
  const box = sandbox();
  for (const name of ['disk.img', ODD_NAME]) box.image(name, 8 * MIB);
  return { box, mount: await box.mount('--cache-size', '16M', '--faults', 'disk.img', ODD_NAME, 'mnt') };
}

test('every hit is counted, few read the clock, and a slow request shows in the tail', () => {
  let nowMs = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (nowMs += 0.01));
  onTestFinished(() => clock.mockRestore());
  const histogram = new Histogram();
  for (let hit = 0; hit < 130; hit++) histogram.endHit(histogram.beginHit());
  expect(clock).toHaveBeenCalledTimes(20);
  histogram.recordSince(nowMs - 1);
  histogram.recordSince(nowMs + 0.01);
  histogram.recordSince(-1e9);
  const buckets = histogram.buckets();
  expect(buckets).toEqual([
    [1, 1],
    [11.31, 130],
    [1024, 1],
    [2 ** 28, 1],
  ]);
  expect([0.5, 0.99, 1].map((fraction) => percentileUs(buckets, fraction))).toEqual([11.31, 1024, 2 ** 28]);
});

test('a table shows its own interval, also after a reset that the counters have outgrown', () => {
  const disk = (countedSinceMs, readRequests, read) => ({
    name: 'a',
    countedSinceMs,
    stats: {
      ...zeroStats(),
      readRequests,
      writeRequests: 0,
      readHits: 100,
      readMisses: readRequests - 100,
      readBytes: readRequests * MIB,
      dirtyBytes: 1.5 * GIB,
    },
    latency: { read, write: [] },
  });
  const row = (before, now) => statsTable(ratesBetween(before, [now], 2))[1].replace(/ +/g, ' ');
  const before = disk(1, 100, [[8, 100]]);
  const buckets = [
    [8, 100],
    [2048, 20],
  ];
  expect(row([before], disk(1, 120, buckets))).toBe('a 10 0 10.0 0.0 0 - 1.5G 0 2ms 2ms - -');
  for (const earlier of [[before], []]) {
    expect(row(earlier, disk(2, 120, buckets))).toBe('a 60 0 60.0 0.0 83 - 1.5G 0 8us 2ms - -');
  }
});

test('a table fits 80 columns, whatever the names and the figures', () => {
  const busy = { requestsPerSecond: 999_499, bytesPerSecond: 20 * GIB, hitPercent: 100, p50Us: 999, p99Us: 2 ** 28 };
  const disk = { read: busy, write: busy, dirtyBytes: 999 * MIB, pinnedBytes: 16 * GIB };
  const lines = statsTable([11, 12, 255].map((length) => ({ ...disk, name: 'n'.repeat(length) })));
  expect(lines.map((line) => line.length)).toEqual([80, 80, 12, 80, 80, 80]);
});

test('stats and metrics count each request, and promtool accepts the metrics', async () => {
  const { box, mount } = await mounted();
  await mount.set('dev/disk.img/faults', 'delay 50');
  await box.sh(`dd if=/dev/zero of=mnt/disk.img bs=4k count=40 oflag=direct conv=notrunc
                dd if=mnt/disk.img of=/dev/null bs=4k count=30 iflag=direct
                dd if=mnt/disk.img of=/dev/null bs=4k count=1 skip=1000 iflag=direct
                promtool check metrics < mnt/.sdctl/metrics`);
  const counts = { readRequests: 31, writeRequests: 40 };
  const stats = await mount.stats('disk.img');
  expect(stats).toMatchObject(counts);
  expect(stats.readP99Us).toBeGreaterThan(45_000);
  expect((await mount.get('metrics')).split('\n')).toEqual(
    expect.arrayContaining([
      'sdbc_request_duration_seconds_count{disk="disk.img",operation="read"} 31',
      'sdbc_request_duration_seconds_bucket{disk="disk.img",operation="write",le="16.777216"} 40',
      `sdbc_write_bytes_total{disk="disk.img"} ${40 * 4096}`,
      'sdbc_disk_state{disk="a\\"b\\\\c {é}",state="attached"} 1',
    ]),
  );
  await mount.set('close', 'disk.img');
  expect(await mount.stats()).toMatchObject(counts);
  await mount.set('stats', 'reset');
  expect(Object.values(await mount.stats()).filter(Boolean)).toEqual([]);
});

test('sdbc stats outlives a server, and ends with its count, its reader or the mount', async () => {
  const { box, mount } = await mounted();
  expect(outputOf(await box.sdbc('stats', 'mnt', '.1s', '--count', '2')).match(/^DISK/gm)).toHaveLength(2);
  expect(await box.sh('"$@" stats mnt 0.1 | head -n 1', ...box.command)).toMatch(/^DISK +R\/S/);
  expectRefusal(await box.sdbc('stats', 'mnt', '0,5'), 2, /not an interval/);

  const { output, done } = box.start([...box.command, 'stats', 'mnt', '0.1']);
  const tablesWithWrites = () => output.stdout.match(/^disk\.img +\d+ +[1-9]/gm)?.length;
  await waitFor('a table', () => output.stdout);
  await writeAt(mount.disk(), 0, noise(4096));
  await waitFor('the write', () => tablesWithWrites() === 1);
  process.kill(mount.pid, 'SIGKILL');
  await waitFor('a new server', async () => Number(await mount.get('pid').catch(() => mount.pid)) !== mount.pid);
  await writeAt(mount.disk(), 0, noise(4096));
  await waitFor('the second write', () => tablesWithWrites() === 2);
  await box.unmount();
  expect(outputOf(await done)).not.toMatch(/-\d|NaN/);
});

test('a slow unmount draws a bar on a terminal, and erases it', async () => {
  const { box, mount } = await mounted();
  await mount.set('dev/disk.img/faults', 'hang');
  await writeAt(mount.disk(), 0, noise(MIB));
  const env = { ...box.env, TERM: 'xterm', NODE: box.command[0], SDBC: box.command[1] };
  const { output, done } = box.start(['script', '-qec', '"$NODE" "$SDBC" unmount mnt', '/dev/null'], { env });
  await waitFor('the bar', () => output.stdout.includes('Writing'));
  await mount.set('dev/disk.img/faults', 'none');
  const screen = outputOf(await done);
  expect(screen).toMatch(/Writing \[[#-]{30}\] \d+%, .* of 1 MiB/);
  expect(screen.slice(-4)).toBe('\r\x1b[K');
});

test('the bar fits a narrow terminal', () => {
  const progress = { doneBytes: MIB, totalBytes: 2 * MIB };
  expect(progressLine('Writing', progress, 80)).toBe('Writing [###############---------------] 50%, 1 MiB of 2 MiB');
  expect(progressLine('Writing', progress, 12)).toBe('Writing 50%');
});
