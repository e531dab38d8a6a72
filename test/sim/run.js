import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onStoreStep, unmapAllStores } from './process.js';
import { World } from './world.js';

const LIMIT_MS = 600_000;

/** Runs a scenario once for each seed, and stops at the first that breaks a rule in a way that `sought` matches. */
export async function simulate(scenario, firstSeed, count, sought = /./) {
  const root = mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'sim-'));
  const counts = {};
  try {
    for (let seed = firstSeed; seed < firstSeed + count; seed++) {
      const world = new World(seed);
      const { machines, story } = scenario(world, root);
      await world.run(story, LIMIT_MS);
      onStoreStep(() => {});
      for (const machine of machines) machine.process.alive = false;
      await new Promise(setImmediate);
      unmapAllStores();
      for (const machine of machines) machine.dispose();
      for (const [what, times] of Object.entries(world.counts)) counts[what] = (counts[what] ?? 0) + times;
      if (sought.test(world.violations[0] ?? ''))
        return { counts, failure: { seed, violation: world.violations[0] }, trace: world.trace };
    }
    return { counts };
  } finally {
    rmSync(root, { recursive: true });
  }
}
