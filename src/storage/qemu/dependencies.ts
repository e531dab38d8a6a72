// The other files that qemu opens for an image: backing files, a qcow2's data file and a vmdk's extents.
import { resolve } from 'node:path';
import { nbdKind } from '../nbd/kind.js';
import { inspect, type QemuInfo } from './tools.js';

/** Checks each before anything opens it as a backing file. What qemu cannot read is left for qemu-nbd to refuse. */
export async function checkDependencies(
  top: QemuInfo,
  directory: string,
  check: (path: string) => Promise<void>,
): Promise<void> {
  for await (const info of chainOf(top, directory)) {
    for (const path of filesNamedBy(info, directory)) await check(path);
  }
}

/** The image and its backing files, as far as they are local files that qemu can read and that are not raw. */
export async function* chainOf(top: QemuInfo, directory: string): AsyncGenerator<QemuInfo> {
  const visited = new Set<string>();
  for (let info: QemuInfo | undefined = top; info;) {
    yield info;
    const backing: string | undefined = info['full-backing-filename'];
    if (backing === undefined || !backing.startsWith('/') || visited.has(backing)) return;
    visited.add(backing);
    const format: string | undefined = info['backing-filename-format'];
    info = format === 'raw' ? undefined : await inspect(backing, format, directory).catch(() => undefined);
  }
}

/** `directory` is where qemu runs. */
export function filesNamedBy(info: QemuInfo, directory: string): string[] {
  const { 'data-file': dataFile, extents = [] } = info['format-specific']?.data ?? {};
  return [dataFile, info['full-backing-filename'], ...extents.map(({ filename }) => filename)]
    .filter((name) => name !== undefined)
    .flatMap(pathsIn)
    .map((path) => (path.startsWith('/') ? path : resolve(directory, path)));
}

/** A name is a path, or starts with a protocol. */
function pathsIn(name: string): string[] {
  if (name.startsWith('json:')) {
    const values = name.matchAll(/"(?:[\w.]*\.)?(?:filename|path)"\s*:\s*("(?:[^"\\]|\\.)*")/g);
    return [...values].flatMap(([, text]) => pathsIn(JSON.parse(text) as string));
  }
  if (nbdKind.claims(name)) return socketIn(name);
  const path = name.replace(/^(file|host_device):/, '');
  return /^[^/]*:/.test(path) && path === name ? [] : [path];
}

function socketIn(uri: string): string[] {
  try {
    return [nbdKind.localPathOf(uri)].filter((path) => path !== undefined);
  } catch {
    return []; // qemu knows more kinds than we do.
  }
}
