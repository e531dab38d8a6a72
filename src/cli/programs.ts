import type { CommandName } from './table.js';

type Program = { run(invocation: never): Promise<void> | void };

/** The code of each command. It is loaded on use, so that no command waits for another's dependencies. */
export const programs: Readonly<Record<CommandName, () => Promise<Program>>> = {
  mount: () => import('./mount.js'),
  unmount: () => import('./unmount.js'),
  flush: () => import('./flush.js'),
  prefetch: () => import('./prefetch.js'),
  cache: () => import('./cache.js'),
  create: () => import('./create.js'),
  status: () => import('./status.js'),
  stats: () => import('./stats.js'),
  recover: () => import('./recover.js'),
  doctor: () => import('./doctor.js'),
  completion: () => import('./completion.js'),
  man: () => import('./man.js'),
};
