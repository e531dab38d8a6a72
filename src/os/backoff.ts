/** When to try again: pauses that double, up to a limit. */
export class Backoff {
  /** The pause before the next try. */
  delayMs: number;

  constructor(
    private readonly firstMs: number,
    private readonly longestMs: number,
  ) {
    this.delayMs = firstMs;
  }

  /** Returns the present pause, and lengthens the one after it. */
  next(): number {
    const { delayMs } = this;
    this.delayMs = Math.min(delayMs * 2, this.longestMs);
    return delayMs;
  }

  reset(): void {
    this.delayMs = this.firstMs;
  }
}
