const MANY_DISKS = 32;

/**
 * Stops the young generation growing, and has the old one collected sooner. Call it once the process has started: after
 * any flag, also one on the command line, V8 refuses all code that was compiled ahead, Node's own too.
 */
export function keepHeapSmall(): void {
  process.getBuiltinModule('node:v8').setFlagsFromString('--semi-space-growth-factor=1 --heap-growing-percent=20');
}

/** Opening many disks makes enough garbage to grow the heap by far more than compiling costs. */
export function keepHeapSmallFor(diskCount: number): void {
  if (diskCount >= MANY_DISKS) keepHeapSmall();
}
