import koffi from 'koffi';
import { errnoCode, SdbcError } from './errors.js';

export const libc = koffi.load(process.platform === 'darwin' ? 'libSystem.B.dylib' : null);

/** Binds a C function at its first call, so that a module loads on platforms that lack the function. */
export function lazyFunction<Args extends unknown[], Result = number>(prototype: string): (...args: Args) => Result {
  let bound: ((...args: Args) => Result) | undefined;
  return (...args) => (bound ??= libc.func(prototype) as (...args: Args) => Result)(...args);
}

/** The error of the libc call that has just failed on this thread. */
export function lastError(what: string): SdbcError {
  // First, as the first use of any other import may load it, which changes errno.
  const errno = koffi.errno();
  const code = errnoCode(errno);
  return new SdbcError(code, `${what} failed with ${code}`);
}
