import { resolve } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { stateDirectory } from '../../src/cli/arguments.js';
import { UsageError } from '../../src/cli/command.js';
import { mountConfig } from '../../src/cli/mount-config.js';
import { parseCommandLine } from '../../src/cli/parse.js';
import { GIB, KIB, MIB } from '../../src/cli/size.js';
import { NOCACHE, WRTHRU } from '../../src/sd/flags.js';
import { sandbox } from '../support/sandbox.js';

async function configOf(line, platform = 'linux') {
  const { invocation } = await parseCommandLine(['mount', ...line.split(' ')]);
  return mountConfig(invocation, platform);
}

afterEach(() => vi.unstubAllEnvs());

test('the defaults', async () => {
  vi.stubEnv('XDG_STATE_HOME', '/state');
  expect(await configOf('images/a.img mnt')).toEqual({
    images: [{ name: 'a.img', path: resolve('images/a.img') }],
    mountpoint: resolve('mnt'),
    cacheBytes: 256 * MIB,
    hints: 0,
    readOnly: false,
    partitions: false,
    allowOther: false,
    transport: 'kernel',
    poll: true,
    module: 'cache',
    safeStore: true,
    faults: false,
    stateDir: '/state/sdbc',
    logLevel: 'info',
  });
});

test.each([
  ['--cache-size 256K', { cacheBytes: 256 * KIB }],
  ['--cache-size 1g --cache-size=16G', { cacheBytes: 16 * GIB }],
  ['--hint wrthru', { hints: WRTHRU }],
  ['--hint wrthru --hint nocache', { hints: WRTHRU | NOCACHE }],
  ['--hint NoCache,wrthru', { hints: WRTHRU | NOCACHE }],
  ['--hint write-through,No_Cache', { hints: WRTHRU | NOCACHE }],
  ['--hint=wrthru\tnocache\r', { hints: WRTHRU | NOCACHE }],
  ['--hint none --log-level warning', { hints: 0, logLevel: 'warn' }],
  ['--read-only --allow-other --faults', { readOnly: true, allowOther: true, faults: true }],
  ['--no-safe-store --no-poll', { safeStore: false, poll: false }],
  ['--sector-size 4k --dma-max 4096', { sectorBytes: 4096, dmaMaxBytes: 4096 }],
  ['--transport fuse-native --module direct', { transport: 'fuse-native', module: 'direct' }],
  ['--state-dir 1e3 --log-file 0x10', { stateDir: resolve('1e3'), logFile: resolve('0x10') }],
  ['--format VPC', { format: 'vhd' }],
  ['-rf', { readOnly: true }],
  ['--cache-size 2M -o ro,allow_other,cache-size=1G', { readOnly: true, allowOther: true, cacheBytes: GIB }],
  ['-ocache-size=1G,noatime --cache-size 2M', { cacheBytes: 2 * MIB }],
  ['--uid root --gid 1000 --mode 0640', { access: { uid: 0, gid: 1000, mode: 0o640 } }],
  ['-o gid=root,mode=600', { access: { gid: 0, mode: 0o600 } }],
  ['--log-level DEBUG', { logLevel: 'debug' }],
])('%s is taken, before or after the operands', async (options, expected) => {
  expect(await configOf(`${options} a.img mnt`)).toMatchObject(expected);
  expect(await configOf(`a.img mnt ${options}`)).toMatchObject(expected);
});

test('operands stay text', async () => {
  const config = await configOf('--read-only false 007 1e3 1.50 help -- -n --faults 0x10');
  expect(config.images.map(({ name }) => name)).toEqual(['false', '007', '1e3', '1.50', 'help', '-n', '--faults']);
  expect(config).toMatchObject({ readOnly: true, faults: false, mountpoint: resolve('0x10') });
  expect((await configOf('a.img help')).mountpoint).toBe(resolve('help'));
});

test.each([
  ['--cache-size 255K', /256 KiB to 16 GiB/],
  ['--cache-size 17G', /256 KiB to 16 GiB/],
  ['--cache-size 512', /without a unit counts bytes/],
  ['--cache-size=', /empty/],
  ['--sector-size 256', /512 B to 64 KiB/],
  ['--sector-size 128K', /512 B to 64 KiB/],
  ['--sector-size 1000', /power of two/],
  ['--dma-max 511', /give 512 B/],
  ['--sector-size 4096 --dma-max 2K', /give 4 KiB/],
  ['--hint writeback', /choose from wrthru, nocache/],
  ['--read-only=yes', /read-only/],
  ['--format b.img=raw', /"b.img", which is no disk's name; choose from "a.img"/],
  ['--format a.img=odd', /choose from raw/],
  ['--key-file a.img=', /empty/],
  ['--read-only=', /empty/],
  ['-o odd', /not a mount option/],
  ['-o options=ro', /not a mount option/],
  ['-o "ro', /unclosed/],
  ['-x', /unknown/],
  ['--uid no-such-user', /is no user/],
  ['--gid 4294967295', /is no group/],
  ['--mode 648', /octal/],
  ['--mode 4755', /octal/],
  ['--no-cache-size', /unknown/],
  ['--readOnly', /type --read-only/],
  ['--cache_size=1G', /type --cache-size/],
  ['-faults', /type --faults/],
  ['\u2013cache-size 1G', /type --cache-size/],
  ['\ufeff--cache-size 1G', /type --cache-size/],
  ['--state-dir state\r', /carriage return/],
  ['b.img\r', /carriage return/],
  ['--log-file --faults', /log-file/],
])('%s is wrong usage', async (options, reason) => {
  const refused = configOf(`${options} a.img mnt`);
  await expect(refused).rejects.toThrow(UsageError);
  await expect(refused).rejects.toThrow(reason);
});

test('a tilde that the shell has left after an equals sign is the home directory', async () => {
  vi.stubEnv('HOME', '/home/$&');
  expect(await configOf('--log-file=~/log my-disk=~/a.img b=~b mnt')).toMatchObject({
    logFile: '/home/$&/log',
    images: [{ path: '/home/$&/a.img' }, { path: resolve('~b') }],
  });
});

test('macOS has the fuse-native transport only', async () => {
  expect((await configOf('a.img mnt', 'darwin')).transport).toBe('fuse-native');
  await expect(configOf('--transport kernel a.img mnt', 'darwin')).rejects.toThrow(/needs Linux/);
});

test.each([
  ['linux', '/xdg', '/xdg/sdbc'],
  ['linux', undefined, '~/.local/state/sdbc'],
  ['linux', '', '~/.local/state/sdbc'],
  ['linux', 'relative', '~/.local/state/sdbc'],
  ['darwin', '/xdg', '~/Library/Application Support/sdbc'],
])('on %s with XDG_STATE_HOME=%s the state directory is %s', (platform, stateHome, expected) => {
  const home = sandbox().dir;
  vi.stubEnv('HOME', home);
  vi.stubEnv('XDG_STATE_HOME', stateHome);
  expect(stateDirectory(undefined, platform)).toBe(expected.replace('~', home));
});

test('without a writable home the state directory is in /var/tmp', () => {
  vi.stubEnv('HOME', sandbox().image('a file', 0));
  vi.stubEnv('XDG_STATE_HOME', undefined);
  expect(stateDirectory(undefined, 'linux')).toBe(`/var/tmp/sdbc-${process.geteuid()}`);
});
