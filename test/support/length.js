// scripts/test runs a part of each large matrix, and scripts/long-test the whole of it.
const isLong = process.env.SDBC_LONG_TEST === '1';

export function byLength({ short, long }) {
  return isLong ? long : short;
}

/** In the short run, only those of the cases that `isTypical` picks. */
export function sampled(cases, isTypical) {
  return byLength({ short: cases.filter(isTypical), long: cases });
}

/** A simulation's number of schedules. */
export function schedules(inLongRun) {
  return byLength({ short: inLongRun / 5, long: inLongRun });
}

/** How often those schedules must meet each kind of event. Chance weighs more in the fewer. */
export function meetings(inLongRun) {
  return byLength({ short: inLongRun / 10, long: inLongRun });
}
