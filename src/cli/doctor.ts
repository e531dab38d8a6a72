import { alignColumns } from '../fs/control/table.js';
import { examineMachine } from './doctor-checks.js';
import { printLine } from './output.js';

export async function run(): Promise<void> {
  const findings = [...(await examineMachine())];
  alignColumns(findings.map(([subject, { verdict, text }]) => [verdict, subject, text])).forEach(printLine);

  const failed = findings.filter(([, { verdict }]) => verdict === 'FAIL').map(([subject]) => subject);
  if (failed.length > 0) throw new Error(`mounting cannot work here; mend ${failed.join(' and ')} as its line says`);
  printLine('\nThis machine can mount.');
}
