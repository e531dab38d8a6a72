import type { Listener, Progress } from '../daemon/listener.js';
import { printLine } from './output.js';
import { formatSize } from './size.js';

/** Work that ends sooner shows no bar. */
const QUIET_MS = 300;
const REDRAW_MS = 100;
const BAR_COLUMNS = 30;
const ERASE_LINE = '\r\x1b[K';

/** Never as wide as the terminal: a line that has wrapped cannot be erased. */
export function progressLine(label: string, { doneBytes, totalBytes }: Progress, columns: number): string {
  const fraction = doneBytes / totalBytes;
  const filled = Math.floor(fraction * BAR_COLUMNS);
  const figures = `${Math.floor(100 * fraction)}%, ${formatSize(doneBytes)} of ${formatSize(totalBytes)}`;
  const withBar = `${label} [${'#'.repeat(filled).padEnd(BAR_COLUMNS, '-')}] ${figures}`;
  return withBar.length < columns ? withBar : `${label} ${figures}`.slice(0, columns - 1);
}

/** Runs `work`, printing its notices, with a progress bar meanwhile if stderr is a terminal. */
export async function withProgress(label: string, work: (listener: Listener) => Promise<void>): Promise<void> {
  const { stderr } = process;
  if (!stderr.isTTY || process.env.TERM === 'dumb') return work({ onNotice: printLine });

  let drawn = false;
  let nextDrawMs = performance.now() + QUIET_MS;
  const erase = (): void => {
    if (drawn) stderr.write(ERASE_LINE);
    drawn = false;
  };
  const onProgress = (progress: Progress): void => {
    if (progress.doneBytes >= progress.totalBytes) return erase();
    if (performance.now() < nextDrawMs) return;
    nextDrawMs = performance.now() + REDRAW_MS;
    stderr.write(ERASE_LINE + progressLine(label, progress, stderr.columns || 80));
    drawn = true;
  };
  const onNotice = (line: string): void => {
    erase();
    printLine(line);
  };
  await work({ onNotice, onProgress }).finally(erase);
}
