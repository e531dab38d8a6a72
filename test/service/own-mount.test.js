// What a mount's processes inherit: nothing that leads into the mount, and their standing as I/O flushers.
import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { MIB } from '../support/bytes.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { CHECKOUT, sandbox } from '../support/sandbox.js';

const environmentOf = (pid) => readFileSync(`/proc/${pid}/environ`, 'utf8').split('\0');
const childrenOf = (pid) => readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);

test('search paths into the mount are dropped, and helpers keep the rest', async () => {
  const box = sandbox();
  await box.sh('qemu-img create -q -f qcow2 a.qcow2 1M; mkdir mnt store; ln -s mnt link');
  Object.assign(box.env, {
    PATH: `${box.path('link/bin')}:${box.path('mnt').slice(1)}:${process.env.PATH}`,
    LD_LIBRARY_PATH: `${box.path('mnt')}/../lib:/kept`,
    TMPDIR: box.path('mnt'),
    HOME: box.path('mnt'),
    MOUNTPOINT: box.path('mnt'),
    SDBC_STORE_DIR: 'store',
  });
  const mount = await box.mount('a.qcow2', 'mnt');
  expect(dirname(mount.safeStore)).toBe(box.path('store'));
  const keeper = childrenOf(mount.pid).find((pid) => readFileSync(`/proc/${pid}/cmdline`).includes('keeper-main'));
  expect(environmentOf(keeper)).toEqual(
    expect.arrayContaining([`PATH=${process.env.PATH}`, 'LD_LIBRARY_PATH=/kept', `MOUNTPOINT=${box.path('mnt')}`]),
  );
  process.kill(mount.pid, 'SIGKILL');
  await box.sh('echo again 1<> mnt/a.qcow2');
  await box.unmount();
});

test('what a mount needs is refused under its mountpoint', async () => {
  const box = sandbox();
  box.image('a', MIB);
  box.image('key', 'k'.repeat(32));
  mkdirSync(box.path('mnt'));
  symlinkSync('/var/tmp', box.path('mnt/out'));
  const refused = async (cause, words, options) =>
    expectRefusal(await box.run(box.mountCommand(box.path('a'), ...words), options), 1, /would hide/, cause);
  const pair = ['--listen=127.0.0.1:1', '--peer=127.0.0.1:2', `--peer-key-file=${box.path('key')}`];
  await refused(/generation directory/, ['--generation-dir=mnt/g', 'mnt']);
  await refused(/generation directory/, ['--generation-dir=mnt/out', 'mnt']);
  await refused(/safe stores/, ['mnt'], { env: { ...box.env, SDBC_STORE_DIR: 'mnt/s' } });
  await refused(/the fence command;/, [...pair, '--fence-command=mnt/fence now', 'mnt']);
  await refused(/the fence command runs/, [...pair, '--fence-command=true', '.'], { cwd: box.path('mnt') });

  await box.sh('cp -r "$1/bin" "$1/dist" "$1/package.json" mnt; ln -s "$1/node_modules" mnt', CHECKOUT);
  expectRefusal(await box.run([process.execPath, 'mnt/bin/sdbc.js', 'mount', 'a', 'mnt']), 1, /a part of sdbc/);
  await box.sh('touch mnt/node; mount --bind "$1" mnt/node', process.execPath);
  expectRefusal(await box.run(['mnt/node', box.command[1], 'mount', 'a', 'mnt']), 1, /which runs sdbc/);
});

test('the supervisor asks to be an I/O flusher before it starts a server', async () => {
  const box = sandbox();
  box.image('a', MIB);
  const trace = ['strace', '--seccomp-bpf', '-fo', 'trace', '-e', 'trace=prctl,execve'];
  const { done } = box.start([...trace, ...box.mountCommand('--foreground', 'a', 'mnt')]);
  await waitFor('the mount', () => box.isMounted());
  const { supervisorPid } = await box.adopt();
  await box.unmount();
  outputOf(await done);
  const order = new RegExp(`^${supervisorPid} +prctl\\(PR_SET_IO_FLUSHER, 1[^]*execve\\(`, 'm');
  expect(readFileSync(box.path('trace'), 'utf8')).toMatch(order);
});

test('doctor says when that is not allowed', async () => {
  const box = sandbox();
  box.prefix = ['setpriv', '--bounding-set=-sys_resource'];
  expect(outputOf(await box.sdbc('doctor'))).toMatch(/^warn +low memory .*CAP_SYS_RESOURCE/m);
});
