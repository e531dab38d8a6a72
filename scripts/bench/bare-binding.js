// fuse-native serving one file from plain memory, with nothing of sdbc's in between.
// Usage: node bare-binding.js MOUNTPOINT SIZE_BYTES
import Fuse from 'fuse-native';

const [mountpoint, sizeBytes] = process.argv.slice(2);
const memory = Buffer.alloc(Number(sizeBytes), 1);
const times = { mtime: new Date(), atime: new Date(), ctime: new Date() };

const operations = {
  getattr(path, done) {
    if (path === '/') done(0, { ...times, mode: 0o40755, size: 0 });
    else if (path === '/disk') done(0, { ...times, mode: 0o100644, size: memory.length });
    else done(Fuse.ENOENT);
  },
  open: (_path, _flags, done) => done(0, 1),
  read: (_path, _fd, buffer, length, offset, done) => done(memory.copy(buffer, 0, offset, offset + length)),
  write: (_path, _fd, buffer, length, offset, done) => done(buffer.copy(memory, offset, 0, length)),
};

const fuse = new Fuse(mountpoint, operations, { timeout: false });
// Without this, which its options cannot express, every write would be cut into pages.
fuse._fuseOptions = () => '-obig_writes';
fuse.mount((error) => {
  if (error) throw error;
});
