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
    samples: trialsBySubject[name][0].samples,
    ratioToBestPeer: ratio(name, bestPeer),
    shareOfLimit: ratio(name, subjects[name].limit),
    cpuSecondsPerMillion: medianOf(name, 'cpuSecondsPerMillion'),
    peakResidentMib: Math.max(...trialsBySubject[name].map((trial) => trial.peakResidentMib)),
  });
  return {
    unit: workload.unit,
    target: workload.target,
    bestPeer,
    subjects: Object.fromEntries(names.map((name) => [name, figuresOf(name)])),
  };
}

export const figure = (value) =>
  value.toLocaleString('en-US', { maximumFractionDigits: value < 1 ? 2 : value < 100 ? 1 : 0 });

export function formatTable(workloadName, { unit, target, subjects }) {
  const rows = [
    [
      target ? `${workloadName} (target ${target}x)` : workloadName,
      unit,
      'range',
      'to best peer',
      'of limit',
      'CPU s/million',
      'peak MiB',
    ],
    ...Object.entries(subjects).map(([name, figures]) => [
      `  ${name}`,
      figure(figures.median),
      `${figure(Math.min(...figures.values))}-${figure(Math.max(...figures.values))}`,
      figures.ratioToBestPeer ? `${figures.ratioToBestPeer.toFixed(2)}x` : '',
      figures.shareOfLimit ? `${Math.round(figures.shareOfLimit * 100)}%` : '',
      figures.cpuSecondsPerMillion ? figure(figures.cpuSecondsPerMillion) : '',
      figure(figures.peakResidentMib),
    ]),
  ];
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const pad = (cell, column) => (column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column]));
  const samples = Object.values(subjects).flatMap((figures) =>
    figures.samples ? [`  in turn: ${figures.samples.join(' ')}`] : [],
  );
  return [...rows.map((row) => row.map(pad).join('  ')), ...samples].join('\n');
}
