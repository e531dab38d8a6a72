export function printLine(line: string): void {
  process.stdout.write(`${line}\n`);
}

export function printError(message: string): void {
  process.stderr.write(`sdbc: ${message.trim().replace(/\s*\p{Cc}[\s\p{Cc}]*/gu, ' ')}\n`);
}
