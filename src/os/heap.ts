/**
 * Stops the young generation growing, and has the old one collected sooner. Call it once the process has started: after
 * any flag, also one on the command line, V8 refuses all code that was compiled ahead, Node's own too.
 */
export function keepHeapSmall(): void {
  process.getBuiltinModule('node:v8').setFlagsFromString('--semi-space-growth-factor=1 --heap-growing-percent=20');
}
