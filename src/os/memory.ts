// Memory outside the JavaScript heap. Addresses are plain numbers: user space lies below 2^53.
import koffi from 'koffi';
import { lastError, lazyFunction, libc } from './libc.js';

const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const MAP_FIXED = 0x10;
const MS_SYNC = process.platform === 'darwin' ? 0x10 : 4;
/** With MAP_NORESERVE, since most of a large cache may never be touched. */
const MAP_PRIVATE_ANONYMOUS = process.platform === 'darwin' ? 0x1042 : 0x4022;

const mmap = lazyFunction<[number, number, number, number, number, number]>(
  'intptr_t mmap(uintptr_t, size_t, int, int, int, int64_t)',
);
const munmap = lazyFunction<[number, number]>('int munmap(uintptr_t, size_t)');

const msync = lazyFunction<[number, number, number]>('int msync(uintptr_t, size_t, int)');

export const copyMemory = libc.func('void memcpy(uintptr_t, uintptr_t, size_t)') as (
  toAddress: number,
  fromAddress: number,
  lengthBytes: number,
) => void;

/** Maps a file, shared, or zeroed private memory when there is no `fd`. Pages cost nothing until touched. */
export function mapMemory(lengthBytes: number, fd?: number): number {
  return map(lengthBytes, fd === undefined ? MAP_PRIVATE_ANONYMOUS : MAP_SHARED, fd);
}

/** Every view of the range dangles afterwards. */
export function unmapMemory(address: number, lengthBytes: number): void {
  munmap(address, lengthBytes);
}

/** Linux only: a file's pages or zeroed ones, which are all present, and stay writable when the process forks. */
export function mapPresentMemory(lengthBytes: number, fd?: number, offsetBytes = 0): number {
  const [anonymous, populated] = [0x20, 0x8000];
  return map(lengthBytes, MAP_SHARED | populated | (fd === undefined ? anonymous : 0), fd, offsetBytes);
}

function map(lengthBytes: number, flags: number, fd = -1, offsetBytes = 0): number {
  const address = mmap(0, lengthBytes, PROT_READ_WRITE, flags, fd, fd === -1 ? 0 : offsetBytes);
  if (address === -1) throw lastError(`mapping ${lengthBytes} bytes of memory`);
  return address;
}

/** Frees the range, and leaves zeros there for any view that someone has kept. */
export function blankMemory(address: number, lengthBytes: number): void {
  mmap(address, lengthBytes, PROT_READ_WRITE, MAP_PRIVATE_ANONYMOUS | MAP_FIXED, -1, 0);
}

/** Writes a shared mapping's changes to its file. */
export function syncMemory(address: number, lengthBytes: number): void {
  if (msync(address, lengthBytes, MS_SYNC) === -1) throw lastError('writing a mapped file');
}

/** Takes microseconds: make a view once and keep it. Node 20 caps one at 4 GiB. */
export function viewMemory(address: number, lengthBytes: number): ArrayBuffer {
  return koffi.view(BigInt(address), lengthBytes);
}

/** Valid while `bytes` is referenced. */
export function addressOf(bytes: ArrayBufferView): number {
  // Reading `buffer` moves a small array off the heap, where the collector could relocate it.
  return Number(koffi.address(bytes.buffer)) + bytes.byteOffset;
}
