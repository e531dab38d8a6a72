// Puts an overlay over an image, if one has been chosen.
import { quote, SdbcError } from '../../os/errors.js';
import type { Source, Storage, StorageOptions } from '../storage.js';
import { OverlaySource } from './overlay-source.js';
import { newSnapshotPath, SnapshotPlace } from './snapshot.js';

/** The file that takes an image's writes, if it is not the image. A snapshot that is only read needs none. */
export function overlayFileFor(
  { overlay, snapshot, snapshotFile, readOnly, stateDir }: StorageOptions,
  location: string,
): string | undefined {
  if (!snapshot || readOnly) return overlay;
  if (stateDir === undefined) throw new SdbcError('EINVAL', `a snapshot of ${quote(location)} needs a state directory`);
  return snapshotFile ?? newSnapshotPath(stateDir);
}

export function withOverlay(
  location: string,
  options: StorageOptions,
  sourceWith: (options: StorageOptions) => Source,
): { source: Source } & Pick<Storage, 'path' | 'overlay' | 'dispose'> {
  const path = overlayFileFor(options, location);
  if (path === undefined) return { source: sourceWith(options), path: location };
  const { baseShare, snapshotShare, earlierIdentity, earlierBaseIdentity } = options;
  const base = sourceWith({
    ...options,
    ...{ readOnly: true, earlierIdentity: earlierBaseIdentity },
    ...{ lockShare: baseShare?.lockShare, locate: baseShare?.locate },
  });
  const snapshot = options.snapshot ? new SnapshotPlace(path, snapshotShare, earlierIdentity !== undefined) : undefined;
  return {
    source: new OverlaySource(base, path, options, snapshot),
    path,
    overlay: { base: location, isSnapshot: snapshot !== undefined },
    dispose: async () => snapshot?.remove(),
  };
}

/** The image as the user named it. */
export function imagePathOf({ path, overlay }: Storage): string {
  return overlay?.base ?? path;
}

export function refuseInPair({ overlay }: Storage): void {
  if (!overlay) return;
  const what = `${quote(overlay.base)} cannot have an overlay or a snapshot in a pair`;
  throw new SdbcError('ENOTSUP', `${what}; mount it on one node alone, or give the pair a copy of it`);
}
