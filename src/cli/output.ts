import { quote } from '../os/errors.js';

export function printLine(line: string): void {
  process.stdout.write(`${line}\n`);
}

export function printError(message: string): void {
  process.stderr.write(`sdbc: ${message.trim().replace(/\s*\p{Cc}[\s\p{Cc}]*/gu, ' ')}\n`);
}

/** A name as it is, unless it would disturb the terminal or the table. */
export function shown(text: string): string {
  return /\p{Cc}/u.test(text) ? quote(text) : text;
}
