import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Logger } from 'pino';
import { systemClock } from '../os/clock.js';
import { codeOf, describeErrno, quote, SdbcError } from '../os/errors.js';
import { makePrivateDirectory, PRIVATE_FILE } from '../os/files.js';
import type { LogLevel, MountConfig } from './config.js';
import { removeOldLogs, rotateIfFull } from './log-files.js';
import { RepeatFilter } from './log-repeats.js';
import { mountFile } from './unmount-result.js';

export type { Logger };

export const STDERR = 2;

/** Where the supervisor and the server both write. */
export interface LogTarget {
  readonly fd: number;
  readonly path: string | null;
  close(): void;
}

export function openLog(config: MountConfig, foreground: boolean): LogTarget {
  if (foreground && config.logFile === undefined) return { fd: STDERR, path: null, close: () => {} };
  const path = config.logFile ?? mountFile(config, 'log');
  try {
    if (config.logFile === undefined) makePrivateDirectory(config.stateDir);
    const fd = openSync(path, 'a', PRIVATE_FILE);
    if (config.logFile === undefined) removeOldLogs(config.stateDir);
    return { fd, path, close: () => closeSync(fd) };
  } catch (error) {
    const cure = `choose a place that you can write with ${config.logFile ? '--log-file' : '--state-dir'}`;
    throw new SdbcError(
      codeOf(error),
      `cannot write the log ${quote(path)} (${describeErrno(codeOf(error))}); ${cure}`,
    );
  }
}

/** A logger that is made at its first use, since loading pino is a tenth of the time that mounting takes. */
export class LazyLog {
  private made: Logger | undefined;
  private readonly args: Parameters<typeof createLogger>;

  constructor(...args: Parameters<typeof createLogger>) {
    this.args = args;
  }

  get logger(): Logger {
    return (this.made ??= createLogger(...this.args));
  }

  /** Call it before the process ends, or the count of repeated messages is lost. */
  flush(): void {
    this.made?.flush();
  }
}

export function createLogger(
  { fd, path }: Omit<LogTarget, 'close'>,
  level: LogLevel,
  name: 'supervisor' | 'server',
): Logger {
  const pino = createRequire(import.meta.url)('pino') as typeof import('pino');
  const destination = pino.destination({ fd, sync: true, maxLength: 1 << 20 });
  // A full disk or a closed pipe costs log lines, never the mount.
  destination.on('error', () => {});
  const append = (line: string): void => {
    if (path !== null) rotateIfFull(fd, path);
    destination.write(line);
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino(
    { level, base: { name, pid: process.pid }, timestamp: pino.stdTimeFunctions.isoTime, formatters },
    new RepeatFilter(append, systemClock),
  );
}
