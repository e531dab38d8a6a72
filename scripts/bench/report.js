// Turns trials into medians and ratios, and those into tables.

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** One workload's figures for each subject. A ratio above 1 is better, and is missing if its other side did not run. */
export function summarize(workload, trialsBySubject, subjects) {
  const medianOf = (name, key = 'value') => median(trialsBySubject[name].map((trial) => trial[key]));
  const ratio = (name, other) =>
    other in trialsBySubject ? (medianOf(name) / medianOf(other)) ** (workload.lowerIsBetter ? -1 : 1) : undefined;
  const names = Object.keys(trialsBySubject);
  const [bestPeer] = names.filter((name) => subjects[name].role === 'peer').sort((a, b) => ratio(b, a) - 1);

  const figuresOf = (name) => ({
    median: medianOf(name),
    values: trialsBySubject[name].map((trial) => trial.value),
    ratioToBestPeer: ratio(name, bestPeer),
    shareOfLimit: ratio(name, subjects[name].limit),
    cpuSecondsPerMillion: medianOf(name, 'cpuSecondsPerMillion'),
    peakResidentMib: Math.max(...trialsBySubject[name].map((trial) => trial.peakResidentMib)),
  });
  return { unit: workload.unit, bestPeer, subjects: Object.fromEntries(names.map((name) => [name, figuresOf(name)])) };
}

export const whole = (value) => Math.round(value).toLocaleString('en-US');

export function formatTable(workloadName, { unit, subjects }) {
  const rows = [
    [workloadName, unit, 'range', 'to best peer', 'of limit', 'CPU s/million', 'peak MiB'],
    ...Object.entries(subjects).map(([name, figures]) => [
      `  ${name}`,
      whole(figures.median),
      `${whole(Math.min(...figures.values))}-${whole(Math.max(...figures.values))}`,
      figures.ratioToBestPeer ? `${figures.ratioToBestPeer.toFixed(2)}x` : '',
      figures.shareOfLimit ? `${whole(figures.shareOfLimit * 100)}%` : '',
      figures.cpuSecondsPerMillion.toFixed(1),
      whole(figures.peakResidentMib),
    ]),
  ];
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const pad = (cell, column) => (column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column]));
  return rows.map((row) => row.map(pad).join('  ')).join('\n');
}
