import { IoVector } from '../os/io-vector.js';
import { copyMemory } from '../os/memory.js';

/** Where a write's bytes come from. */
export interface WriteSource {
  /** Returns the vector to which the filesystem appends the places for the bytes. `fill` follows in the same tick. */
  begin(): IoVector;
  fill(): void;
}

/** For bytes that are in memory already. */
export class MemorySource implements WriteSource {
  address = 0;
  private readonly vector = new IoVector();

  begin(): IoVector {
    this.vector.clear();
    return this.vector;
  }

  fill(): void {
    const { vector } = this;
    for (let index = 0, from = this.address; index < vector.count; from += vector.lengthAt(index++)) {
      copyMemory(vector.addressAt(index), from, vector.lengthAt(index));
    }
  }
}
