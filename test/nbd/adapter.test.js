import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { expectBytes, expectContent, expectErrno, KIB, MIB, noise, patched, TIB, writeAt } from '../support/bytes.js';
import { waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { attach, nbdkit, nbdServer, qemuNbd, relay, uriOf } from './servers.js';

async function read(device, fba, lengthBytes) {
  const data = Buffer.alloc(lengthBytes, 0xee);
  await device.read(
    fba,
    [data.subarray(0, 512), data.subarray(512)].filter(({ length }) => length > 0),
  );
  return data;
}

const policy = (...limits) => [
  '--filter=blocksize-policy',
  'file',
  'disk.img',
  'blocksize-error-policy=error',
  ...limits.map((limit) => `blocksize-${limit}`),
];

/** A server made of shell commands, which logs what it is asked and has only the abilities given. */
const scripted = (...abilities) => [
  'eval',
  'get_size=stat -c %s disk.img',
  'pread=dd if=disk.img skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none',
  'pwrite=echo write $5 >>log; dd of=disk.img seek=$4 oflag=seek_bytes conv=notrunc status=none',
  ...abilities,
];
const logOf = (box) => readFileSync(box.path('log'), 'utf8').trim().split(/ *\n/);

test.each([
  ['nbdkit', nbdkit, ['file', 'disk.img']],
  ['qemu-nbd, which ends with its first client', qemuNbd, ['-f', 'raw', '--discard=unmap', 'disk.img']],
  ['simple replies', nbdkit, ['--no-sr', 'file', 'disk.img']],
  ['plain newstyle', nbdkit, ['--mask-handshake=0', 'file', 'disk.img']],
  ['no FUA or zeroing', nbdkit, ['--filter=fua', '--filter=nozero', 'file', 'disk.img']],
  ['strict block sizes', nbdkit, policy('minimum=4096', 'preferred=4096', 'maximum=64K')],
  ['only reads and writes', nbdkit, scripted()],
])('pipelined writes, zeros and reads are exact: %s', async (_, serve, words) => {
  const box = sandbox();
  const expected = noise(6 * MIB);
  const image = box.image('disk.img', expected);
  await serve(box, ...words);
  const device = await attach(box);
  const writes = Array.from({ length: 24 }, (_, index) => [index * 250 + 1, noise((index * 9 + 1) * 512, index + 1)]);
  await Promise.all(writes.map(([fba, data], index) => device.write(fba, [data], index % 5 === 0)));
  for (const [fba, data] of writes) expected.set(data, fba * 512);
  await device.zero(3001, 4000);
  expected.fill(0, 3001 * 512, 7001 * 512);
  await device.sync();
  expectBytes(await read(device, 0, expected.length), expected);
  await expectContent(image, expected);
});

describe('what the server offers', () => {
  test('the oldstyle handshake is refused', async () => {
    const box = sandbox();
    await nbdkit(box, '--oldstyle', 'memory', '1M');
    await expect(attach(box)).rejects.toThrow(/switch it to newstyle/);
  });

  test('block sizes become capabilities', async () => {
    const box = sandbox();
    box.image('disk.img', MIB);
    await nbdkit(box, ...policy('minimum=4096', 'preferred=4096', 'maximum=128K'));
    const device = await attach(box);
    expect(['sector-size', 'dma-max'].map((name) => device.getCapability(name))).toEqual([4096, 128 * KIB]);
  });

  test('an odd size works where single bytes do, and is refused where its end is out of reach', async () => {
    const box = sandbox();
    const image = box.image('disk.img', noise(5000));
    const server = await nbdkit(box, 'file', 'disk.img');
    const device = await attach(box);
    await device.write(9, [noise(512, 1)], true);
    await expectContent(image, patched(noise(5000), noise(392, 1), 4608));
    await device.close();
    await server.kill();
    await nbdkit(box, ...policy('minimum=4096', 'preferred=4096'));
    await expect(attach(box)).rejects.toThrow(/5000 bytes is no multiple/);
  });

  test('holes are found and made, far into a large export', async () => {
    const box = sandbox();
    await nbdkit(box, 'memory', '8T');
    const device = await attach(box);
    const fba = (5 * TIB) / 512;
    await device.write(fba, [noise(MIB)], false);
    expect(await device.extentAt(fba - 128)).toEqual({ mapped: false, lengthFbas: 128 });
    expect(await device.extentAt(fba)).toMatchObject({ mapped: true });
    await device.zero(fba, 2048);
    expect(await device.extentAt(fba)).toMatchObject({ mapped: false });
    await expectErrno(device.grow(9 * TIB), 'ENOTSUP');
  });

  test('trim makes the hole where there is no write-zeroes', async () => {
    const box = sandbox();
    const image = box.image('disk.img', noise(MIB));
    await nbdkit(box, '--filter=nozero', 'file', 'disk.img');
    await (await attach(box)).zero(0, 2048);
    expect(statSync(image).blocks).toBeLessThan(64);
  });

  test('a server that zeroes by writing gets only the blocks that hold data', async () => {
    const box = sandbox();
    const image = box.image('disk.img', 64 * MIB);
    const written = [0, 4 * MIB - 512, 40 * MIB + 1];
    for (const offset of written) await writeAt(image, offset, noise(5000));
    const { blocks } = statSync(image);
    await nbdServer(box, image, 'trim = true');
    const device = await attach(box, { uri: uriOf(box, 'disk') });
    await device.zero(1, (64 * MIB) / 512 - 1);
    await device.sync();
    expect(statSync(image).blocks).toBeLessThanOrEqual(blocks);
    await expectContent(image, patched(Buffer.alloc(64 * MIB), noise(512), 0));
  });

  test.each([
    ['makes fast zeros', ['memory', '1M']],
    ['has left a hole', ['--filter=nozero', 'file', 'disk.img', 'zeromode=plugin', 'fastzeromode=none']],
  ])('a small range takes one request, once the server %s', async (_, words) => {
    const box = sandbox();
    box.image('disk.img', MIB);
    await nbdkit(box, '--filter=log', ...words, `logfile=${box.path('log')}`);
    const device = await attach(box);
    await device.write(0, [noise(MIB)], false);
    await device.zero(8, 8);
    const requests = () => readFileSync(box.path('log'), 'utf8').match(/(?<= )\w+(?= id=)/g);
    const { length } = requests();
    await device.zero(24, 16);
    expect(requests().slice(length)).toEqual(['Zero']);
    expectBytes(await read(device, 0, MIB), noise(MIB).fill(0, 4096, 8192).fill(0, 12288, 20480));
  });

  test('a trim that leaves data is not taken for zeros', async () => {
    const box = sandbox();
    const image = box.image('disk.img', noise(MIB));
    await nbdkit(box, '--filter=nozero', ...scripted('trim=echo trim >>log'));
    await (await attach(box)).zero(0, 2048);
    expect(logOf(box)[0]).toBe('trim');
    await expectContent(image, Buffer.alloc(MIB));
  });

  test.each([
    ['flush alone', ['flush=echo flush >>log', 'can_fua=echo none'], ['write', 'write', 'flush']],
    ['FUA alone', ['can_fua=echo native'], ['write fua', 'write fua']],
    ['both', ['flush=echo flush >>log', 'can_fua=echo native'], ['write', 'write fua']],
  ])('a durable write uses %s', async (_, abilities, expected) => {
    const box = sandbox();
    box.image('disk.img', MIB);
    await nbdkit(box, ...scripted(...abilities));
    const device = await attach(box);
    for (const durable of [false, true]) await device.write(0, [noise(512)], durable);
    expect(logOf(box)).toEqual(expected);
  });

  test('a read-only export is a read-only disk, and exports go by name', async () => {
    const box = sandbox();
    box.image('disk.img', noise(MIB));
    await qemuNbd(box, '-f', 'raw', '--read-only', '--export-name=my disk', 'disk.img');
    await expect(attach(box, { uri: uriOf(box, 'other') })).rejects.toThrow(/has no export "other"/);
    const device = await attach(box, { uri: uriOf(box, 'my%20disk') });
    await expectErrno(device.write(0, [noise(512)], false), 'EROFS');
    expectBytes(await read(device, 0, MIB), noise(MIB));
  });

  test("the server's errors keep their errno, and the connection goes on", async () => {
    const box = sandbox();
    await nbdkit(
      box,
      '--filter=error',
      'memory',
      '1M',
      'error=ENOSPC',
      'error-rate=100%',
      `error-file=${box.path('on')}`,
    );
    const device = await attach(box);
    writeFileSync(box.path('on'), '');
    await expectErrno(device.write(0, [noise(512)], false), 'ENOSPC');
    await expectErrno(read(device, 0, 512), 'ENOSPC');
    await rm(box.path('on'));
    await device.write(0, [noise(512)], true);
    expectBytes(await read(device, 0, 512), noise(512));
  });

  test('requests do not wait for one another', async () => {
    const box = sandbox();
    await nbdkit(box, '--filter=log', '--filter=delay', 'memory', '1M', 'rdelay=300ms', `logfile=${box.path('log')}`);
    const device = await attach(box);
    await Promise.all([0, 8, 16, 24].map((fba) => read(device, fba, 4096)));
    const events = readFileSync(box.path('log'), 'utf8').match(/(\.\.\.)?Read(?= id)/g);
    expect(events.slice(0, 5)).toEqual(['Read', 'Read', 'Read', 'Read', '...Read']);
  });
});

describe('a lost connection', () => {
  async function relayed(...words) {
    const box = sandbox();
    await nbdkit(box, ...words);
    const { uri, cut } = await relay(box);
    return { device: await attach(box, { uri }), cut };
  }

  test.each([
    ['sync', (device) => device.sync()],
    ['durable write', (device) => device.write(8, [noise(512)], true)],
  ])('with unflushed changes fails the next %s, once', async (_, flush) => {
    const { device, cut } = await relayed('memory', '1M');
    for (const change of [() => device.write(0, [noise(512)], false), () => device.zero(0, 8)]) {
      await change();
      cut();
      await expectErrno(flush(device), 'EIO');
      await flush(device);
    }
  });

  test('with all flushed fails nothing, and what was under way is sent again', async () => {
    const { device, cut } = await relayed('--filter=delay', 'memory', '1M', 'wdelay=100ms', 'rdelay=100ms');
    await device.write(0, [noise(4096)], false);
    await device.sync();
    const underWay = Promise.all([read(device, 0, 4096), device.write(8, [noise(4096, 1)], true)]);
    await sleep(20);
    cut();
    expectBytes((await underWay)[0], noise(4096));
    await device.sync();
    expectBytes(await read(device, 8, 4096), noise(4096, 1));
  });

  test('times commands out, keeps the loss for later, and refuses an export of another size', async () => {
    const box = sandbox();
    let server = await nbdkit(box, 'memory', '1M');
    const device = await attach(box, { commandTimeoutMs: 1500 });
    await device.write(0, [noise(512)], false);
    await server.kill();
    await expectErrno(device.sync(), 'ETIMEDOUT');
    const outcome = () => read(device, 0, 512).then(() => 'read', String);
    server = await nbdkit(box, 'memory', '2M');
    await waitFor('the refusal', async () => /ESTALE.*size of 2097152/.test(await outcome()));
    await server.kill();
    await nbdkit(box, 'memory', '1M');
    await waitFor('the export', async () => (await outcome()) === 'read');
    await expectErrno(device.sync(), 'EIO');
    await device.sync();
  });

  test('follows a server that asks its clients to leave', async () => {
    const box = sandbox();
    box.image('disk.img', noise(MIB));
    const server = await nbdkit(box, 'file', 'disk.img');
    const device = await attach(box);
    const gone = server.kill('SIGTERM');
    await sleep(100);
    const waiting = read(device, 0, MIB);
    await gone;
    await nbdkit(box, 'file', 'disk.img');
    expectBytes(await waiting, noise(MIB));
  });
});

describe('a server that hangs', () => {
  async function stopped(commandTimeoutMs) {
    const box = sandbox();
    const { pid } = await nbdkit(box, 'memory', '8M');
    const device = await attach(box, { commandTimeoutMs });
    process.kill(pid, 'SIGSTOP');
    return { device, resume: () => process.kill(pid, 'SIGCONT') };
  }

  test("on a write keeps that write's memory and range until it answers", async () => {
    const { device, resume } = await stopped(3000);
    const { code, released } = await device.write(0, [noise(4 * MIB)], false).catch((error) => error);
    expect(code).toBe('ETIMEDOUT');
    await expect(device.write(0, [noise(512, 1)], false)).rejects.toThrow(/still hangs/);
    expect(await Promise.race([released, sleep(50, 'held')])).toBe('held');
    resume();
    await released;
    await device.write(0, [noise(512, 1)], true);
    expectBytes(await read(device, 0, 4 * MIB), patched(noise(4 * MIB), noise(512, 1), 0));
  });

  test('on a read is left for a new connection, and the memory is given back', async () => {
    const { device, resume } = await stopped(1600);
    const data = Buffer.alloc(512, 0xee);
    const { code, released } = await device.read(0, [data]).catch((error) => error);
    expect([code, released]).toEqual(['ETIMEDOUT', undefined]);
    resume();
    expectBytes(await read(device, 0, 512), Buffer.alloc(512));
    expectBytes(data, Buffer.alloc(512, 0xee));
  });
});
