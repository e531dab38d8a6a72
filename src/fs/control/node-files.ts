import { quote, SdbcError } from '../../os/errors.js';
import { withoutSecrets } from '../../os/secrets.js';
import { FORCED_WRTHRU, NOCACHE, WRTHRU } from '../../sd/flags.js';
import type { Volume, Volumes } from '../volumes.js';
import type { ControlFile, Mount } from './file.js';
import { formatHints, hintsInForce, nonsense, parseHints, parseKeyword } from './input.js';
import { metricsOf } from './metrics.js';
import { expectSameChoices, parseOpenRequest } from './open-request.js';
import { nodeStats, resetNodeStats } from './stats.js';
import { statusOf } from './status.js';
import { alignColumns } from './table.js';

/** Its reads block, so the tree serves it apart. */
export const EVENTS_FILE: ControlFile<Mount> = { name: 'events', read: () => '' };

export const NODE_FILES: readonly ControlFile<Mount>[] = [
  {
    name: 'open',
    write({ volumes }, text) {
      const image = parseOpenRequest(text);
      const namesake = volumes.named(image.name);
      if (namesake) expectSameChoices(namesake, image.choices);
      return volumes.open(image);
    },
  },
  { name: 'close', write: ({ volumes }, text) => volumes.close(chosen(volumes, text)) },
  { name: 'attach', write: ({ volumes }, text) => volumes.attach(chosen(volumes, text)) },
  { name: 'detach', write: ({ volumes }, text) => volumes.detach(chosen(volumes, text)) },
  {
    name: 'hints',
    read: ({ volumes: { sd } }) => formatHints(sd.getNodeHint()),
    write({ volumes: { sd } }, text) {
      const hints = parseHints(text, sd.node.hints, WRTHRU | FORCED_WRTHRU | NOCACHE);
      sd.clearNodeHint(sd.getNodeHint() & ~hints);
      sd.setNodeHint(hints);
    },
  },
  {
    name: 'module',
    read: ({ volumes: { sd } }) => sd.module,
    write: ({ volumes: { sd } }, text) => sd.setModule(parseKeyword(text, ['cache', 'direct'])),
  },
  { name: 'flush', takesAnything: true, write: ({ volumes }) => volumes.flush() },
  { name: 'devices', read: deviceTable },
  {
    name: 'stats',
    read: ({ volumes }) => JSON.stringify(nodeStats(volumes)),
    write({ volumes }, text) {
      parseKeyword(text, ['reset']);
      resetNodeStats(volumes);
    },
  },
  { name: 'status', read: (mount) => JSON.stringify(statusOf(mount)) },
  EVENTS_FILE,
  { name: 'last-error', read: (mount) => mount.lastError },
  { name: 'pid', read: () => String(process.pid) },
  { name: 'peer', read: ({ facts }) => facts.peer },
  { name: 'metrics', read: metricsOf },
];

/** A name comes before a descriptor that is spelled the same. */
function chosen(volumes: Volumes, text: string): Volume {
  if (text === '') throw nonsense(text, "a disk's name or cache descriptor");
  const volume = volumes.named(text) ?? (/^\d+$/.test(text) ? volumes.withDescriptor(Number(text)) : undefined);
  if (volume) return volume;
  throw new SdbcError(
    'ENOENT',
    `no disk has the name or descriptor ${quote(withoutSecrets(text).slice(0, 255))}; see the devices file`,
  );
}

function deviceTable(mount: Mount): string {
  const status = statusOf(mount);
  const rows = status.disks.map(({ cd, name, state, sizeBytes, stats, hints, path }) => [
    String(cd),
    name,
    state,
    String(sizeBytes),
    String(stats.dirtyBytes),
    String(stats.pinnedBytes),
    hintsInForce(hints, status.hints),
    /\p{Cc}/u.test(path) ? quote(path) : path,
  ]);
  return alignColumns([['CD', 'NAME', 'STATE', 'SIZE', 'DIRTY', 'PINNED', 'HINTS', 'PATH'], ...rows]).join('\n');
}
