/** A few numbers for each of some handles, in memory that a restarted server gets back. */
export class SharedRows {
  private readonly rows = new Map<number, Float64Array>();
  private readonly places = new Map<number, number>();
  private readonly freePlaces: number[] = [];

  /** Each row in `numbers` is its handle (0 for a free place), and then `fields` more. */
  constructor(
    private readonly numbers: Float64Array,
    private readonly fields: number,
  ) {
    for (let at = numbers.length - fields - 1; at >= 0; at -= fields + 1) {
      if (numbers[at] === 0) this.freePlaces.push(at);
      else this.list(numbers[at], at);
    }
  }

  /** Changing a row changes the memory. */
  get all(): ReadonlyMap<number, Float64Array> {
    return this.rows;
  }

  /** If there is no room, the oldest row goes. */
  set(handle: number, values: number[]): void {
    const row = this.rows.get(handle);
    if (row) return row.set(values);
    if (this.freePlaces.length === 0) this.delete(this.rows.keys().next().value!);
    const at = this.freePlaces.pop()!;
    this.numbers.set(values, at + 1);
    this.numbers[at] = handle;
    this.list(handle, at);
  }

  delete(handle: number): void {
    const at = this.places.get(handle);
    if (at === undefined) return;
    this.numbers[at] = 0;
    this.freePlaces.push(at);
    this.places.delete(handle);
    this.rows.delete(handle);
  }

  private list(handle: number, at: number): void {
    this.places.set(handle, at);
    this.rows.set(handle, this.numbers.subarray(at + 1, at + 1 + this.fields));
  }
}
