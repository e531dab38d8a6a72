// Runs in a private mount namespace: becomes an ordinary user, tries to mount, and prints what happened as JSON.
// Usage: node as-user.js MOUNTPOINT OPTIONS_JSON
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { nativeBinding } from '../../dist/fuse/native/index.js';
import { findMount, unmount } from '../../dist/os/mount.js';
import { MemoryFilesystem } from '../../scripts/bench/memory-filesystem.js';
import { serve } from '../../scripts/bench/memory-server.js';

const mountpoint = process.argv[2];
const { uid, path, ...options } = JSON.parse(process.argv[3]);

// Everything is loaded first, as the user may not be able to read the project.
nativeBinding();
process.chdir('/');
process.setgroups([]);
process.setgid(uid);
process.setuid(uid);
if (path) process.env.PATH = path;

try {
  const transport = await serve(new MemoryFilesystem(4096), { mountpoint, ...options });
  await transport.ready;
  const { isSdbc, ownerUid } = findMount(mountpoint);
  const script = 'printf hello > "$0" && head -c 5 "$0"';
  const { stdout } = await promisify(execFile)('sh', ['-c', script, `${mountpoint}/disk`]);
  const holder = spawn('sh', ['-c', 'exec 3< "$0"; echo; read line', `${mountpoint}/disk`]);
  await once(holder.stdout, 'data');
  const whileBusy = await unmount(mountpoint).catch((error) => error.code);
  holder.stdin.end();
  await once(holder, 'exit');
  await unmount(mountpoint);
  await transport.closed;
  console.log(JSON.stringify({ isSdbc, ownerUid, readBack: stdout, whileBusy }));
} catch ({ code, message }) {
  console.log(JSON.stringify({ code, message }));
}
process.exit();
