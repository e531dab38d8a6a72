import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, readlinkSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { EarlyServer } from '../../src/daemon/early-server.js';
import { FUSE_FD, HANDLES_FD, STORE_FD } from '../../src/daemon/messages.js';
import { restartServer } from '../crash/rig.js';
import { nginx } from '../http/servers.js';
import { MIB } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';

test('the first server is sent the descriptors that the next inherits, with the same flags', async () => {
  const box = sandbox();
  const mount = await box.mount(box.image('a', MIB), 'mnt');
  const descriptors = async () => {
    const at = `/proc/${await mount.get('pid')}`;
    const flagsOf = (fd) => /^flags:.*/m.exec(readFileSync(`${at}/fdinfo/${fd}`, 'utf8'))[0];
    return [FUSE_FD, STORE_FD, HANDLES_FD].map((fd) => [readlinkSync(`${at}/fd/${fd}`), flagsOf(fd)]);
  };
  const sent = await descriptors();
  await restartServer(mount);
  expect(await descriptors()).toEqual(sent);
  await box.unmount();
});

test('nothing is handed to an early server that has died', async () => {
  let server;
  const early = new EarlyServer((fds) => {
    return (server = spawn('true', { stdio: ['ignore', 'ignore', 'ignore', 'ipc', ...fds] }));
  });
  await once(server, 'close');
  expect(early.handOver([0, 1, 2])).toBeUndefined();
});

test('a qcow2 on a web server looks sparse as soon as it is mounted', async () => {
  const box = sandbox();
  await box.sh('qemu-img create -q -f qcow2 a.qcow2 1G');
  const web = await nginx(box);
  web.put('a.qcow2', readFileSync(box.path('a.qcow2')));
  const mount = await box.mount(`${web.http}/a.qcow2`, 'mnt');
  const { blocks, size } = statSync(mount.disk('a.qcow2'));
  expect(blocks * 512).toBeLessThan(size);
  await box.unmount();
});
