import { SdbcError } from '../../os/errors.js';
import { CAPABILITIES } from '../../scsi/capabilities.js';
import { NOCACHE, WRTHRU } from '../../sd/flags.js';
import { fbasFor } from '../../sd/handle.js';
import { formatOfIdentity } from '../../storage/qemu/formats.js';
import { imagePathOf } from '../../storage/overlay/overlay.js';
import type { Volume, Volumes } from '../volumes.js';
import type { ControlFile } from './file.js';
import { formatHints, nonsense, parseHints, parseInteger, parseKeyword, parseRange, wordsOf } from './input.js';
import { diskStats, resetDiskStats } from './stats.js';

export interface DiskSubject extends Volume {
  readonly volumes: Volumes;
}

/** New ones go at the end: the place gives the node id, which a server of a later release must keep. */
export const DISK_FILES: readonly ControlFile<DiskSubject>[] = [
  { name: 'cd', atAnyTime: true, read: ({ disk }) => String(disk.cd) },
  { name: 'path', atAnyTime: true, read: ({ disk }) => imagePathOf(disk.storage) },
  { name: 'state', atAnyTime: true, read: ({ disk }) => disk.state },
  {
    name: 'hints',
    atAnyTime: true,
    read: ({ disk }) => formatHints(disk.hints),
    write({ disk, volumes: { sd } }, text) {
      const hints = parseHints(text, disk.hints, WRTHRU | NOCACHE);
      sd.clearHint(disk.cd, disk.hints & ~hints);
      sd.setHint(disk.cd, hints);
    },
  },
  { name: 'flush', takesAnything: true, write: ({ disk }) => disk.flush() },
  {
    name: 'stats',
    atAnyTime: true,
    read: (volume) => JSON.stringify(diskStats(volume)),
    write(volume, text) {
      parseKeyword(text, ['reset']);
      resetDiskStats(volume);
    },
  },
  {
    name: 'geometry',
    read({ disk }) {
      const { geometry } = disk.attachedDevice();
      return geometry ? `${geometry.cylinders} ${geometry.heads} ${geometry.sectors}` : '0 0 0';
    },
  },
  {
    name: 'pinned',
    read: ({ disk, volumes: { sd } }) =>
      sd
        .pinned(disk.cd)
        .map(({ fba, lengthFbas }) => `${fba} ${lengthFbas}`)
        .join('\n'),
    write: commandPinned,
  },
  {
    name: 'prefetch',
    async write({ disk, volumes: { sd } }, text) {
      const range = text.toLowerCase() === 'all' ? { fba: 0, lengthFbas: disk.sizeFbas } : parseRange(wordsOf(text));
      if (!range) throw nonsense(text, 'all or FBA LENGTH');
      if (range.lengthFbas > 0) await sd.prefetch(disk.cd, range.fba, range.lengthFbas);
    },
  },
  {
    name: 'reset',
    write: ({ disk }, text) => disk.attachedDevice().reset(parseKeyword(text, ['lun', 'target', 'bus'])),
  },
  {
    name: 'faults',
    atAnyTime: true,
    read: ({ faults }) => faults?.toString() ?? 'none',
    write({ faults }, text) {
      if (!faults) throw new SdbcError('EPERM', 'this mount has no fault injector; mount with --faults');
      faults.apply(text);
    },
  },
  { name: 'format', atAnyTime: true, read: ({ disk }) => formatOfIdentity(disk.info.identity) },
  {
    name: 'partitions',
    atAnyTime: true,
    read: listPartitions,
    async write({ disk, partitions }, text) {
      parseKeyword(text, ['rescan']);
      if (!partitions) throw new SdbcError('EPERM', 'this mount shows no partitions; mount with --partitions');
      await disk.life.settled();
      await partitions.rescan();
    },
  },
];

export const CAPABILITY_FILES: readonly ControlFile<DiskSubject>[] = CAPABILITIES.map((name) => ({
  name,
  read: ({ disk }) => String(disk.attachedDevice().getCapability(name)),
  write({ disk, capabilities }, text) {
    const value = parseInteger(text);
    if (value === undefined) throw nonsense(text, 'an integer, or a size such as 64K');
    disk.attachedDevice().setCapability(name, value);
    // They are set again in the order of their last change, since one may limit another.
    capabilities.delete(name);
    capabilities.set(name, value);
  },
}));

/** `NUMBER FBA LENGTH TYPE LABEL`, where the label is the rest of the line. */
function listPartitions({ partitions }: Volume): string {
  const lines = (partitions?.all ?? []).map(({ number, startBytes, lengthBytes, type, label }) =>
    [number, fbasFor(startBytes), fbasFor(lengthBytes), type, ...(label ? [label] : [])].join(' '),
  );
  return [...lines, ...(partitions?.problems ?? []).map((problem) => `# ${problem}`)].join('\n');
}

async function commandPinned(subject: DiskSubject, text: string): Promise<void> {
  const { disk, volumes } = subject;
  const { sd } = volumes;
  const [verb, ...rest] = wordsOf(text);
  if (verb === 'retry' && rest.length === 0) return sd.flush(disk.cd);
  if (verb === 'notify' && rest.length === 0) return sd.notifyAllPin(disk.cd);
  const range = rest.join(' ') === 'all' ? 'all' : parseRange(rest);
  if (verb !== 'discard' || !range) throw nonsense(text, 'retry, notify, discard FBA LENGTH or discard all');
  await (range === 'all' ? sd.discardAllPinned(disk.cd) : sd.discardPinned(disk.cd, range.fba, range.lengthFbas));
  await volumes.dropKernelCache(subject);
}
