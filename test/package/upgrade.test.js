// The package changes under a running mount.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectContent, MIB, noise, writeAt } from '../support/bytes.js';
import { isRunning, waitFor } from '../support/run.js';
import { CHECKOUT, sandbox } from '../support/sandbox.js';

const DATA = noise(MIB);

/** A mount from a copy of the package, whose disk has data that only the safe store holds. */
async function mountedFromCopy(format) {
  const box = sandbox();
  await box.sh(
    `mkdir pkg; cp -r "$1/bin" "$1/dist" "$1/package.json" pkg; ln -s "$1/node_modules" pkg
     qemu-img create -q -f "$2" "disk.$2" 1M`,
    CHECKOUT,
    format,
  );
  const checkout = box.command;
  box.command = [process.execPath, box.path('pkg/bin/sdbc.js')];
  const mount = await box.mount('--faults', '--log-file=log', '--log-level=debug', `disk=disk.${format}`, 'mnt');
  box.command = checkout;
  const log = () => readFileSync(box.path('log'), 'utf8');
  await mount.set('dev/disk/faults', 'write EIO');
  await writeAt(mount.disk('disk'), 0, DATA);
  await waitFor('the supervisor to be prepared', () => log().includes('ready to write the data out'));
  const expectOnImage = async () => {
    await box.sh('qemu-img convert -f "$1" "disk.$1" out', format);
    await expectContent(box.path('out'), DATA);
  };
  return { box, mount, log, expectOnImage };
}

const remove = (box) => rmSync(box.path('pkg'), { recursive: true });
const replaceServer = (text) => (box) => writeFileSync(box.path('pkg/dist/daemon/server-main.cjs'), text);
const REFUSING_SERVER = `process.once('message', () =>
  process.send({ type: 'ended', failure: { code: 'EPROTO', message: 'too new' } }, () => process.exit(1)));`;

/** The first release had only the ES module. */
function putBackRefusingServer(box) {
  rmSync(box.path('pkg/dist/daemon/server-main.cjs'));
  writeFileSync(box.path('pkg/dist/daemon/server-main.js'), REFUSING_SERVER);
}

/** The real server, which finds that a port it needs is taken. */
async function occupyPort(box) {
  const squatter = createServer().listen(0, '127.0.0.1');
  box.defer(() => squatter.close());
  await once(squatter, 'listening');
  const listen = { host: '127.0.0.1', port: squatter.address().port };
  const pair = JSON.stringify({ listen, peer: { ...listen, host: '127.0.0.2' }, key: 'k'.repeat(32) });
  const real = readFileSync(box.path('pkg/dist/daemon/server-main.cjs'), 'utf8');
  replaceServer(`process.once('message', (start) => (start.config.pair = ${pair}));\n${real}`)(box);
}

test.each([
  ['removed', 'qcow2', remove, /has been removed/],
  ['broken', 'raw', replaceServer('require("./missing.js");'), /crash loop/],
  ['replaced by one that refuses', 'raw', replaceServer(REFUSING_SERVER), /could not start: too new/],
  ['replaced by an earlier one that refuses', 'raw', putBackRefusingServer, /could not start: too new/],
  ['unable to listen', 'raw', occupyPort, /could not start: .*listen/],
])('with the package %s, a lost server ends with the %s image written', async (_, format, change, why) => {
  const { box, mount, log, expectOnImage } = await mountedFromCopy(format);
  await change(box);
  process.kill(mount.pid, 'SIGKILL');
  await waitFor('the mount to end', () => !isRunning(mount.supervisorPid));
  expect(log()).toMatch(why);
  expect(log()).toMatch(/every acknowledged write is on its image/);
  expect(box.isMounted()).toBe(false);
  await expectOnImage();
});

test('a server needs no package, and its successor waits for an upgrade to finish', async () => {
  const { box, mount, log, expectOnImage } = await mountedFromCopy('qcow2');
  renameSync(box.path('pkg'), box.path('away'));
  await box.sh('qemu-img create -q -f qcow2 b.qcow2 1M; echo "$PWD/b.qcow2" > mnt/.sdctl/open; cat mnt/b.qcow2 > b');
  await expectContent(box.path('b'), Buffer.alloc(MIB));
  process.kill(mount.pid, 'SIGKILL');
  await waitFor('the loss in the log', () => log().includes('restarting it'));
  renameSync(box.path('away'), box.path('pkg'));
  await expectContent(mount.disk('disk'), DATA);
  await mount.set('dev/disk/faults', 'none');
  await box.unmount();
  await expectOnImage();
});

test('a server takes over from the messages of a version 1 supervisor, and answers in its words', async () => {
  const box = sandbox();
  box.image('disk.img', MIB);
  const sample = readFileSync(join(import.meta.dirname, 'version-1-start.json'), 'utf8');
  const resultFd = openSync(box.image('verdict', ' '.repeat(8192)), 'r+');
  const stdio = ['ignore', 'ignore', 'ignore', 'ipc', 'ignore', 'ignore', 'ignore', resultFd];
  const server = fork(join(CHECKOUT, 'dist/daemon/server-main.js'), { stdio, execArgv: [], env: box.env });
  box.defer(() => server.kill('SIGKILL'));
  closeSync(resultFd);
  const heard = [];
  server.on('message', (message) => {
    heard.push(message);
    if (message.id !== undefined) server.send({ type: 'done', id: message.id }, () => {});
  });
  const start = JSON.parse(sample.replaceAll('DIR', box.dir));
  const { ino, birthtimeNs, mtimeMs } = statSync(box.path('disk.img'), { bigint: true });
  Object.assign(start.settings.volumes[0].info, { identity: `${ino}@${birthtimeNs}`, modifiedMs: Number(mtimeMs) });
  server.send(start);
  await waitFor('the last word', () => heard.at(-1)?.type === 'ended');
  expect(heard.at(-1)).toEqual({ type: 'ended' });
  expect(heard).toContainEqual(expect.objectContaining({ type: 'hold', path: box.path('disk.img'), readOnly: false }));
  expect(heard.findLast(({ type }) => type === 'settings').settings).toMatchObject({
    volumes: [{ name: 'disk.img', path: box.path('disk.img'), attached: true }],
  });
  const known = ['notice', 'progress', 'ready', 'ended', 'settings', 'stopping', 'hold', 'release'];
  expect(heard.filter(({ type }) => !known.includes(type))).toEqual([]);
});

test.each([
  ['', undefined],
  ['{"version":1}', { version: 1 }],
  ['{"version":1,"failure":{"code":"EIO","message":"m"}}', { version: 1, failure: { code: 'EIO', message: 'm' } }],
])('the version 1 result %j is read and written as it was', async (text, result) => {
  const { readResult, writeDrainReport, writeResult } = await import('../../dist/daemon/unmount-result.js');
  const box = sandbox();
  const fd = openSync(box.image('verdict', text.padEnd(8192)), 'r+');
  box.defer(() => closeSync(fd));
  writeDrainReport(fd, { id: '1', done: true });
  expect(readResult(fd)).toEqual(result);
  writeResult(fd, { stateDir: box.dir, mountpoint: '/m' }, result?.failure);
  expect(readFileSync(box.path('verdict'), 'utf8')).toBe((text || '{"version":1}').padEnd(8192));
});
