import { defineConfig } from 'vitest/config';
import { LongestFirst } from './test/support/longest-first.js';
import { testFilesFor } from './test/support/subsets.js';

export default defineConfig(({ mode }) => ({
  test: {
    include: testFilesFor(mode),
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 20_000 } },
    // One more than two cores, as tests often wait.
    maxWorkers: 3,
    sequence: { sequencer: LongestFirst },
  },
}));
