// libc calls that may wait for storage, made on the thread pool.
import { lastError, libc } from './libc.js';
import { addressOf } from './memory.js';

/** koffi throws once 256 calls are under way, so the rest wait here. */
const MAX_CALLS = 128;
const waiting: (() => void)[] = [];
let calls = 0;

/** Binds, at its first call, a C function that returns -1 and sets errno when it fails. */
export function pooledFunction<Args extends number[]>(
  name: string,
  result: string,
  parameters: string[],
): (...args: Args) => Promise<number> {
  let bound: ReturnType<typeof libc.func> | undefined;
  return async (...args) => {
    if (calls === MAX_CALLS) await new Promise<void>((resolve) => waiting.push(resolve));
    else calls++;
    try {
      return await new Promise<number>((resolve, reject) => {
        (bound ??= libc.func(name, result, parameters)).async(...args, (error: Error | null, value: number) => {
          if (error) reject(error);
          else if (value === -1) reject(lastError(name));
          else resolve(Number(value));
        });
      });
    } finally {
      const next = waiting.shift();
      if (next) next();
      else calls--;
    }
  };
}

/** Keeps the memory that a thread is using from the collector. */
const lentArguments = new Set<Buffer>();

/**
 * fcntl and ioctl are variadic, and koffi makes variadic calls only on the main thread. Apple Silicon looks for a
 * variadic argument on the stack, where a ninth argument goes; the others look in the third register. So it is
 * passed in every place from the third to the ninth.
 */
function controlFunction(name: string): (fd: number, request: number, argument: Buffer) => Promise<void> {
  const places = 7;
  const call = pooledFunction(name, 'int', ['int', 'unsigned long', ...Array<string>(places).fill('uintptr_t')]);
  return async (fd, request, argument) => {
    lentArguments.add(argument);
    try {
      await call(fd, request, ...Array<number>(places).fill(addressOf(argument)));
    } finally {
      lentArguments.delete(argument);
    }
  };
}

export const fcntl = controlFunction('fcntl');
export const ioctl = controlFunction('ioctl');
