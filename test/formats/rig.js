import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { MIB, noise } from '../support/bytes.js';
import { comesTrue, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

export const before = noise(8 * MIB).fill(0, MIB);

/** A sandbox with an image of `before`, and a temporary directory of its own. */
export async function boxWith(format, name = `disk.${format}`, ...options) {
  const box = sandbox();
  mkdirSync((box.env.TMPDIR = box.path('tmp')));
  box.image('before.raw', before);
  await makeImage(box, 'convert', '-f', 'raw', '-O', format, ...options, 'before.raw', box.path(name));
  return box;
}

/** Runs qemu-img. By chance, an older one fails to time the hashing of a passphrase. */
export async function makeImage(box, ...words) {
  let result;
  const isTimed = async () => !(result = await box.run(['qemu-img', ...words])).stderr.includes('accurate CPU usage');
  await comesTrue(isTimed, 60_000);
  outputOf(result);
}

export async function expectCleanImage(box, format, expected, name = `disk.${format}`) {
  box.image('expected.raw', expected);
  await box.sh(
    'qemu-img check -f "$1" "$2"; qemu-img compare -f "$1" -F raw "$2" expected.raw',
    format,
    box.path(name),
  );
  expect(readdirSync(box.path('tmp'))).toEqual([]);
}

function childOf(pid) {
  return Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').find(isHelper));
}

function isHelper(pid) {
  return /keeper-main|^qemu-nbd/.test(readFileSync(`/proc/${pid}/cmdline`, 'utf8'));
}

/** The processes behind a mount's one image. */
export function helpersOf(mount) {
  const keeper = childOf(mount.pid);
  return { keeper, qemu: childOf(keeper) };
}
