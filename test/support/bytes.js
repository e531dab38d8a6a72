import { createCipheriv } from 'node:crypto';
import { open, readFile } from 'node:fs/promises';
import { expect } from 'vitest';

export const KIB = 1024;
export const MIB = KIB ** 2;
export const GIB = KIB ** 3;
export const TIB = KIB ** 4;

/** Bytes that look random and depend on the seed (0 to 255) alone. */
export function noise(lengthBytes, seed = 0) {
  return createCipheriv('aes-128-ctr', Buffer.alloc(16, seed), Buffer.alloc(16)).update(Buffer.alloc(lengthBytes));
}

/** A copy of `bytes` with `patch` laid over it. */
export function patched(bytes, patch, offset) {
  const copy = Buffer.from(bytes);
  copy.set(patch, offset);
  return copy;
}

export async function withFile(path, flags, use) {
  const file = await open(path, flags);
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}

export function readAt(path, offset, lengthBytes) {
  return withFile(path, 'r', async (file) => {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(lengthBytes), 0, lengthBytes, offset);
    return buffer.subarray(0, bytesRead);
  });
}

export async function writeAt(path, offset, bytes, flags = 'r+') {
  const { bytesWritten } = await withFile(path, flags, (file) => file.write(bytes, 0, bytes.length, offset));
  expect(bytesWritten).toBe(bytes.length);
}

export function fsync(path) {
  return withFile(path, 'r+', (file) => file.sync());
}

/** Reports the first difference only: vitest takes minutes to compare and print large buffers. */
export function expectBytes(actual, expected, what = 'the data') {
  expect(actual.length, `the length of ${what}`).toBe(expected.length);
  const difference = actual.equals(expected) ? -1 : actual.findIndex((byte, offset) => byte !== expected[offset]);
  expect(difference, `the first wrong byte of ${what}`).toBe(-1);
}

export async function expectContent(path, expected) {
  expectBytes(await readFile(path), expected, path);
}

export function expectErrno(promise, ...codes) {
  return expect(promise).rejects.toMatchObject({ code: expect.toBeOneOf(codes) });
}
