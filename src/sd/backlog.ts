import type { SdbcError } from '../os/errors.js';

/** Data that is durable, but not on its image yet: a write log's. */
export interface Backlog {
  /** Set while the image refuses it. */
  readonly failure: SdbcError | undefined;
  /** Rises whenever the image takes some. */
  readonly progress: number;
  /** Where it is kept, while there may be any. */
  readonly path: string | undefined;
  /** Resolves when all that has been written so far is durable on the image. It tries again at once after a failure. */
  drain(): Promise<void>;
}
