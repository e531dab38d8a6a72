// No systemd runs here, as it does in scripts/vm-test. The unit's own command lines are run as it would run them.
import { closeSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { libc } from '../../src/os/libc.js';
import { expectContent, MIB, noise, withFile, writeAt } from '../support/bytes.js';
import { outputOf, waitFor } from '../support/run.js';
import { CHECKOUT, sandbox } from '../support/sandbox.js';

const UNIT = join(CHECKOUT, 'systemd/sdbc@.service');
const AF_UNIX = 1;
const SOCK_DGRAM_NONBLOCK_CLOEXEC = 2 | 0x800 | 0x80000;

function commandOf(key) {
  const line = new RegExp(`^${key}=(.*)`, 'm').exec(readFileSync(UNIT, 'utf8'))[1];
  return ['sh', '-c', `exec ${line.replaceAll('$$', '$')}`];
}

/** Returns the function that takes the next datagram, if there is one. */
function listen(box, name) {
  const fd = libc.func('int socket(int, int, int)')(AF_UNIX, SOCK_DGRAM_NONBLOCK_CLOEXEC, 0);
  box.defer(() => closeSync(fd));
  const address = Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), Buffer.from(name.replace(/^@/, '\0'))]);
  expect(libc.func('int bind(int, void *, int)')(fd, address, address.length)).toBe(0);
  const receive = libc.func('long recv(int, void *, size_t, int)');
  const bytes = Buffer.alloc(64);
  return () => bytes.toString('utf8', 0, Math.max(receive(fd, bytes, bytes.length, 0), 0));
}

function startUnit(images, socketPrefix = '') {
  const box = sandbox();
  box.image('disk.img', MIB);
  symlinkSync(box.command[1], box.path('sdbc'));
  const NOTIFY_SOCKET = socketPrefix + box.path('notify');
  const PATH = `${box.dir}:${dirname(process.execPath)}:${process.env.PATH}`;
  Object.assign(box.env, {
    PATH,
    NOTIFY_SOCKET,
    IMAGES: images,
    MOUNTPOINT: 'mnt',
    OPTIONS: '--cache-size 4M --faults',
  });
  return { box, receive: listen(box, NOTIFY_SOCKET), ...box.start(commandOf('ExecStart')) };
}

async function runningUnit(socketPrefix) {
  const unit = startUnit('disk.img', socketPrefix);
  await waitFor('readiness', () => unit.receive() === 'READY=1');
  const mount = await unit.box.adopt();
  await writeAt(mount.disk(), 0, noise(MIB));
  return { ...unit, mount };
}

test('the unit is ready when the mount is, and stops with its data on the image', async () => {
  const { box, child, done } = await runningUnit();
  child.kill('SIGTERM');
  outputOf(await done);
  await expectContent(box.path('disk.img'), noise(MIB));
  box.env.EXIT_CODE = 'exited';
  expect(await box.run(commandOf('ExecStopPost'))).toMatchObject({ status: 0, stderr: '' });
});

test('a stop that finds the mount busy ends it when its user lets go', async () => {
  const { box, mount, child, done, output } = await runningUnit();
  await withFile(mount.disk(), 'r+', async (file) => {
    child.kill('SIGTERM');
    await waitFor('the refusal in the log', () => /busy/.test(output.stderr));
    await file.write(noise(MIB, 1), 0, MIB, 0);
  });
  outputOf(await done);
  await expectContent(box.path('disk.img'), noise(MIB, 1));
});

test('after a kill, the unit writes the data out', async () => {
  const { box, mount } = await runningUnit('@');
  await mount.kill();
  box.env.EXIT_CODE = 'killed';
  outputOf(await box.run(commandOf('ExecStopPost')));
  await expectContent(box.path('disk.img'), noise(MIB));
  expect(box.isMounted()).toBe(false);
});

test('a mount that fails is never ready', async () => {
  const { done, receive } = startUnit('missing.img');
  expect((await done).status).toBe(1);
  expect(receive()).toBe('');
});

test('systemd-analyze finds nothing wrong with the unit', async () => {
  expect(await sandbox().run(['systemd-analyze', 'verify', '--man=no', UNIT])).toMatchObject({ status: 0, stderr: '' });
});
