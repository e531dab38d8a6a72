import type { SdbcError } from '../os/errors.js';
import type { FbaRange } from './blocks.js';

export type SdEvent =
  | ({ readonly event: 'pinned' | 'unpinned' | 'discarded'; readonly cd: number } & FbaRange)
  | { readonly event: 'attached' | 'detached' | 'recovered'; readonly cd: number }
  | { readonly event: 'failed'; readonly cd: number; readonly error: SdbcError }
  | { readonly event: 'module'; readonly module: string }
  | { readonly event: 'node-down' | 'node-up' };

export class Events {
  private readonly listeners = new Set<(event: SdEvent) => void>();

  /** Returns the function that ends the subscription. */
  listen(listener: (event: SdEvent) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  emit(event: SdEvent): void {
    for (const listener of this.listeners) callOut(() => listener(event));
  }
}

/** Runs a caller's callback. What it throws becomes an uncaught exception, and never unwinds the cache's own work. */
export function callOut(callback: () => void): void {
  try {
    callback();
  } catch (error) {
    queueMicrotask(() => {
      throw error;
    });
  }
}
