// The shape of /.sdctl: which node is which directory or file.
import { SdbcError } from '../../os/errors.js';
import type { Disk } from '../../sd/disk.js';
import type { NodeId } from '../filesystem.js';
import {
  CAPS_DIRECTORY,
  CONTROL_NODE,
  DEVICES_NODE,
  DISK_DIRECTORY,
  diskNode,
  FIRST_CAPABILITY,
  FIRST_CONTROL_FILE,
  placeOf,
  serialOf,
} from '../nodes.js';
import { CAPABILITY_FILES, DISK_FILES } from './disk-files.js';
import type { ControlFile, Mount } from './file.js';
import { EVENTS_FILE, NODE_FILES } from './node-files.js';

export const EVENTS_NODE: NodeId = FIRST_CONTROL_FILE + NODE_FILES.indexOf(EVENTS_FILE);

/** A control file with its subject filled in. */
export interface BoundFile {
  readonly name: string;
  readonly takesAnything?: boolean;
  readonly atAnyTime?: boolean;
  readonly read?: () => string;
  readonly write?: (text: string) => void | Promise<void>;
}

export type Child = readonly [name: string, node: NodeId];

export function missing(): SdbcError {
  return new SdbcError('ENOENT', 'there is no such file');
}

export function isControlDirectory(node: NodeId): boolean {
  return placeOf(node) < FIRST_CONTROL_FILE;
}

export function childrenOf(mount: Mount, directory: NodeId): Child[] {
  const serial = serialOf(directory);
  const files = (table: readonly { name: string }[], firstPlace: number): Child[] =>
    table.map(({ name }, index) => [name, diskNode(serial, firstPlace + index)]);
  if (directory === CONTROL_NODE) return [...files(NODE_FILES, FIRST_CONTROL_FILE), ['dev', DEVICES_NODE]];
  if (directory === DEVICES_NODE) {
    return mount.volumes.all().map((volume) => [volume.name, diskNode(volume.serial, DISK_DIRECTORY)]);
  }
  if (!mount.volumes.withSerial(serial)) throw missing();
  if (placeOf(directory) === CAPS_DIRECTORY) return files(CAPABILITY_FILES, FIRST_CAPABILITY);
  if (placeOf(directory) !== DISK_DIRECTORY) throw new SdbcError('ENOTDIR', 'that is not a directory');
  return [...files(DISK_FILES, FIRST_CONTROL_FILE), ['caps', diskNode(serial, CAPS_DIRECTORY)]];
}

/** The disk at whose gate a read or write of this control file waits, if any. */
export function gatedDiskAt(mount: Mount, node: NodeId): Disk | undefined {
  return controlFileAt(mount, node).atAnyTime ? undefined : mount.volumes.withSerial(serialOf(node))?.disk;
}

export function controlFileAt(mount: Mount, node: NodeId): BoundFile {
  const place = placeOf(node);
  if (serialOf(node) === 0) return bind(NODE_FILES[place - FIRST_CONTROL_FILE], mount);
  const volume = mount.volumes.withSerial(serialOf(node));
  if (!volume) throw missing();
  const file =
    place >= FIRST_CAPABILITY ? CAPABILITY_FILES[place - FIRST_CAPABILITY] : DISK_FILES[place - FIRST_CONTROL_FILE];
  return bind(file, { ...volume, volumes: mount.volumes });
}

function bind<Subject>(file: ControlFile<Subject> | undefined, subject: Subject): BoundFile {
  if (!file) throw missing();
  return { ...file, read: file.read?.bind(file, subject), write: file.write?.bind(file, subject) };
}
