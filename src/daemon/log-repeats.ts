import type { Clock, Timer } from '../os/clock.js';

const WINDOW_MS = 60_000;
const LINES_PER_WINDOW = 10;
/** Beyond this many different messages in a window, the rest count as one. */
const MAX_KINDS = 4096;

interface LogRecord {
  readonly level: string;
  readonly disk?: string;
  readonly msg?: string;
}

/** Messages that differ only in numbers, such as offsets, are of one kind. Quoted names count in full. */
function kindOf({ level, disk, msg = '' }: LogRecord): string {
  return `${level} ${disk} ${msg.replace(/("(?:[^"\\]|\\.)*")|\d+/g, '$1')}`;
}

/** Passes on a minute's first few lines of each kind, and later the last, with the number of them that it stands for. */
export class RepeatFilter {
  private readonly kinds = new Map<string, { count: number; last: LogRecord }>();
  private window: Timer | undefined;

  constructor(
    private readonly output: (line: string) => void,
    private readonly clock: Clock,
  ) {}

  write(line: string): void {
    const record = JSON.parse(line) as LogRecord;
    // Whoever asks for these wants every one.
    if (record.level === 'debug' || record.level === 'trace') return this.output(line);
    let kind = kindOf(record);
    if (this.kinds.size >= MAX_KINDS && !this.kinds.has(kind)) kind = record.level;
    const count = (this.kinds.get(kind)?.count ?? 0) + 1;
    // To the end, so that the summaries of "failed" and "recovered" show which came last.
    this.kinds.delete(kind);
    this.kinds.set(kind, { count, last: record });
    this.window ??= this.clock.after(WINDOW_MS, () => this.flush(), true);
    if (count <= LINES_PER_WINDOW) this.output(line);
  }

  /** Ends the window. A logger's `flush` calls this. */
  flush(): void {
    this.window?.cancel();
    this.window = undefined;
    for (const { count, last } of this.kinds.values()) {
      if (count > LINES_PER_WINDOW) this.output(`${JSON.stringify({ ...last, repeats: count - LINES_PER_WINDOW })}\n`);
    }
    this.kinds.clear();
  }
}
