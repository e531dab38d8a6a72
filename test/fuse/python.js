// A program that keeps files open and mapped, and runs the lines that a test gives it.
import { createInterface } from 'node:readline';
import { start } from './harness.js';

const PROGRAM = `
import ctypes, fcntl, json, mmap, os, select, sys, traceback
from os import O_APPEND, O_DIRECT, O_NONBLOCK, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY, pread, pwrite
disk = sys.argv[1]
def fallocate(fd, mode, offset, length):
    assert ctypes.CDLL(None).fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length)) == 0
for line in sys.stdin:
    *statements, last = json.loads(line).split("; ")
    try:
        exec("\\n".join(statements))
        answer = eval(last)
    except OSError as error:
        answer = os.strerror(error.errno)
    print(json.dumps(answer, default=lambda data: data.decode("latin1")), flush=True)
`;

/** The function that this returns takes statements, ending in an expression, and gives its value or its OSError. */
export function python(disk) {
  const child = start('python3', ['-c', PROGRAM, disk], { stdio: ['pipe', 'pipe', 'inherit'] });
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  return async (line) => {
    child.stdin.write(`${JSON.stringify(line)}\n`);
    const { value, done } = await answers.next();
    if (done) throw new Error(`python ended with ${await child.ended} at: ${line}`);
    return JSON.parse(value);
  };
}
