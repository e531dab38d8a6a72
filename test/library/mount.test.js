import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { HOST, KEY, mirroring, twoNodes } from '../mirror/rig.js';
import { expectContent, MIB, noise } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const DATA = noise(MIB);
const WRITE = 'dd if=data of=mnt/own conv=notrunc bs=64k; dd if=data of=mnt/disk.img conv=notrunc bs=64k';

/** Starts program.js. `ask` gives the outcome of an expression in it, and `run` the value of one that must work. */
function program(box, ownName = 'own') {
  const [node, sdbc] = box.command;
  const started = box.start([node, '--expose-gc', join(sdbc, '../../test/library/program.js'), ownName]);
  let asked = 0;
  const ask = async (expression) => {
    const index = asked++;
    const lines = () => started.output.stdout.split('\n').slice(0, -1);
    started.child.stdin.write(`${expression}\n`);
    await waitFor(expression, () => lines().length > index || started.child.exitCode !== null);
    expect(lines().length, started.output.stderr).toBeGreaterThan(index);
    return JSON.parse(lines()[index]);
  };
  const run = async (expression) => {
    const { value, message } = await ask(expression);
    expect(message).toBeUndefined();
    return value;
  };
  const end = async () => {
    started.child.stdin.end();
    outputOf(await started.done);
  };
  return { ...started, ask, run, end };
}

async function prepared(box = sandbox()) {
  box.env.SDBC_STORE_DIR = box.path('stores');
  box.image('data', DATA);
  await box.sh('truncate -s 1M own.bin disk.img');
  return box;
}

const expectWritten = (box) => Promise.all(['own.bin', 'disk.img'].map((name) => expectContent(box.path(name), DATA)));
const refusal = (code, message) => ({ code, message: expect.stringMatching(message) });

test.each(['root', 'an ordinary user'])('%s mounts, and ends the mount from within and from outside', async (user) => {
  const box = sandbox();
  if (user !== 'root') (await isolate(box)).dropRoot();
  await prepared(box);
  const host = program(box);
  await host.run(`void process.on('SIGURG', () => process.exit(9))`);
  expect(await host.run('start()')).toBe(box.path('mnt'));
  await box.sh(WRITE);
  await host.run('mounted.unmount().then(() => mounted.unmount())');
  await expectWritten(box);

  await box.sh('truncate -s 0 own.bin disk.img; truncate -s 1M own.bin disk.img');
  await host.run('start()');
  await box.sh(WRITE);
  const status = JSON.parse(outputOf(await box.sdbc('status', '--json', 'mnt')));
  expect(status).toMatchObject({ inProgram: true, disks: [{ name: 'own', sizeBytes: MIB }, { name: 'disk.img' }] });
  outputOf(await box.sdbc('flush', 'mnt'));
  await expectWritten(box);
  await box.sh('echo new 1<> mnt/own');
  await box.unmount();
  expect(await box.sh('head -c 4 own.bin; ls stores')).toBe('new\n');
  await host.run('mounted.closed');
  await host.end();
});

test('a busy mount or a full disk keeps the mount up, and force saves the data for the next', async () => {
  const box = await prepared();
  const host = program(box);
  await host.run('start()');
  const user = box.start(['sh', '-c', 'exec 3< mnt/own; echo open; exec cat']);
  await waitFor('the open file', () => user.output.stdout);
  expect(await host.ask('mounted.unmount()')).toEqual(refusal('EBUSY', /it is busy/));
  user.child.stdin.end();
  await user.done;

  await box.sh(`touch full; ${WRITE}`);
  expect(await host.ask('mounted.unmount()')).toEqual(refusal('EIO', /stays mounted: "own" is not written out/));
  await box.sh('cmp data mnt/own');
  expect(await host.ask('mounted.unmount({ force: true })')).toEqual(refusal('EIO', /they are saved in/));
  expect(box.isMounted()).toBe(false);
  rmSync(box.path('full'));
  await host.run('start().then(() => mounted.unmount())');
  await expectWritten(box);

  const fuseDevices = () => box.sh('ls -l "/proc/$1/fd" | grep /dev/fuse || true', String(host.child.pid));
  await waitFor('the descriptors to be closed', () => host.run('gc()').then(async () => !(await fuseDevices())));
});

test('when the program is killed callers get an error, and its next mount writes what was acknowledged', async () => {
  const box = await prepared();
  const first = program(box);
  await first.run('start()');
  await box.sh(`touch full; ${WRITE}`);
  const waiting = box.start(['sh', '-c', 'exec < mnt/.sdctl/events; echo open; exec cat']);
  await waitFor('the reader', () => waiting.output.stdout);
  first.child.kill('SIGKILL');
  expect((await waiting.done).status).toBe(1);
  await first.done;
  const { status, stderr } = await box.sdbc('unmount', 'mnt');
  expect([status, stderr]).toEqual([1, expect.stringMatching(/its own "own"; run that program again\n$/)]);
  await expectContent(box.path('disk.img'), DATA);

  rmSync(box.path('full'));
  const second = program(box);
  await second.run('start()');
  expect(await second.run('notices')).toEqual([expect.stringMatching(/^recovered 1048576 bytes/)]);
  await expectWritten(box);
  second.child.kill('SIGKILL');
  await second.done;
  await program(box).run('start().then(() => mounted.unmount())');
});

test('data for an own disk that has changed since is refused, with a cure that works', async () => {
  const box = await prepared();
  const first = program(box);
  await first.run('start([own])');
  await box.sh('touch full; echo lost 1<> mnt/own');
  first.child.kill('SIGKILL');
  await first.done;
  await box.sh('rm full; cp data own.bin; truncate -s 2M own.bin');
  const second = program(box);
  expect(await second.ask('start([own])')).toEqual(refusal('ESTALE', /staleData to 'apply'/));
  await second.run(`start([own], { staleData: 'discard' }).then(() => mounted.unmount())`);
  await box.sh('cmp -n 1048576 data own.bin');
});

test('sdbc unmount has a mount drained that a bind mount keeps, without a signal', async () => {
  const box = await prepared();
  const host = program(box);
  await host.run(`process.on('SIGURG', () => process.exit(9)), start()`);
  await box.sh(`mkdir copy; mount --bind mnt copy; ${WRITE}`);
  expectRefusal(await box.sdbc('unmount', '--force', 'mnt'), 1, /its data is written out, but the server stays/);
  await expectWritten(box);
  expect(await host.ask('mounted.unmount()')).toEqual(refusal('EBUSY', /copy/));
  await box.sh('umount copy');
  await host.run('mounted.closed');
});

test('bad arguments leave nothing behind, and images take a URL, a name and a mode', async () => {
  const box = await prepared();
  const host = program(box);
  for (const [expression, code, message] of [
    [`start('disk.img')`, 'EINVAL', /an array of disks/],
    [`start([null])`, 'EINVAL', /an image is a path/],
    [`start([own, own])`, 'EEXIST', /two disks are named "own"/],
    [`start([{ ...own, name: 'a/b' }])`, 'EINVAL', /cannot be named "a\/b"/],
    [`start([{ ...own, name: '.sdctl' }])`, 'EINVAL', /cannot be named/],
    [`start(['mnt/disk.img'])`, 'EINVAL', /would hide/],
    [`start([own, 'missing.img'])`, 'ENOENT', /missing\.img/],
    [`start([{ name: 'x', connect() { throw new Error('no cable'); } }])`, 'EIO', /no cable/],
  ]) {
    expect(await host.ask(expression), expression).toEqual(refusal(code, message));
    expect(existsSync(box.path('mnt')), expression).toBe(false);
  }
  await host.run(`start([{ path: new URL('file://${box.path('data')}'), name: 'a=b', readOnly: true }, own])`);
  await box.sh('cmp data mnt/a=b; ! echo 1<> mnt/a=b');
  await host.run('globalThis.first = mounted, start(["disk.img"], { module: "direct" }, "other")');
  await box.sh('cp mnt/a=b other/disk.img; cp other/disk.img mnt/own');
  await host.run('Promise.all([first.unmount(), mounted.unmount()])');
  await expectWritten(box);
  expect(await box.sh('ls stores')).toBe('');
});

test('a program that waits for its own mount is told so', async () => {
  const box = await prepared();
  const host = program(box);
  await host.run('start()');
  host.child.stdin.write(`import('node:fs').then((fs) => fs.readFileSync('mnt/own'))\n`);
  await waitFor('the warning', () => host.output.stderr);
  expect(host.output.stderr).toMatch(/^sdbc: this program has blocked its event loop .*mnt" does not answer.*\n$/);
  host.child.kill('SIGKILL');
  expect((await host.done).status).toBe('SIGKILL');
});

test('a program’s mount pairs with the command’s, and takes its disk over', async () => {
  const { box, a, b } = await twoNodes();
  const pair = { listen: { host: HOST, port: b.port }, peer: { host: HOST, port: a.port }, key: `\ufeff${KEY}\r\n` };
  await a.start();
  const host = program(box);
  await host.run(`start(['disk.img'], ${JSON.stringify({ pair, safeStore: false })})`);
  await mirroring(a);
  await box.sh('echo new 1<> "$1"', a.mount.disk());
  await a.die();
  await waitFor('the takeover', async () => (await box.run(['head', '-c4', 'mnt/disk.img'])).stdout === 'new\n');
  await host.run('mounted.unmount()');
});

test('the partitions of an own disk are files', async () => {
  const box = await prepared();
  await box.sh('echo start=8,size=16 | sfdisk -q own.bin');
  const host = program(box);
  await host.run('start([own], { partitions: true })');
  const seen = await box.sh('echo new 1<> mnt/own.p1; stat -c %s mnt/own.p1; findmnt -no SOURCE mnt');
  expect(seen).toBe('8192\nown\n');
  await host.run('mounted.unmount()');
  expect(await box.sh('tail -c +4097 own.bin | head -c 4')).toBe('new\n');
});
