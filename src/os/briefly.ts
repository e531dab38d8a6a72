/** Less than it takes to run mount or losetup, and then ask us. */
const MEMORY_MS = 3;

/** Lets the disks that are opened together share one look at a table of the kernel's. */
export function briefly<Value>(look: () => Value): () => Value {
  let last: { readonly value: Value; readonly untilMs: number } | undefined;
  return () => {
    const nowMs = performance.now();
    if (!last || nowMs >= last.untilMs) last = { value: look(), untilMs: nowMs + MEMORY_MS };
    return last.value;
  };
}
