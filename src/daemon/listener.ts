// How a long command tells its user what is going on.
export interface Progress {
  readonly doneBytes: number;
  readonly totalBytes: number;
}

export interface Listener {
  onNotice(this: void, line: string): void;
  onProgress?(this: void, progress: Progress): void;
}
