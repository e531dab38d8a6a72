# Writes and reads blocks that are filled with one number, their stamp. See ledger.js.
import itertools, mmap, os, sys, time

BLOCK = 4096
# Odd, so that every block gets its turn, and neighbours get it at different times.
STRIDE = 7


def write(path, first_block, blocks, first_stamp, times, pause):
    """Prints each write once it has returned, and goes on after one that fails. `times` 0 is until /run/stop exists."""
    data, disk = mmap.mmap(-1, BLOCK), None
    for count in range(int(times)) if int(times) else itertools.count():
        if os.path.exists('/run/stop'):
            return
        block, stamp = int(first_block) + count * STRIDE % int(blocks), int(first_stamp) + count
        data[:] = b'%015d\n' % stamp * (BLOCK // 16)
        try:
            disk = disk or os.open(path, os.O_RDWR | os.O_DIRECT)
            if os.pwrite(disk, data, block * BLOCK) == BLOCK:
                print(block, stamp, flush=True)
        except OSError:
            time.sleep(1)
        time.sleep(float(pause))


def read(path, blocks):
    """Prints each block's stamp: 0 if it is blank, and -1 if it is garbled."""
    data = mmap.mmap(-1, int(blocks) * BLOCK)
    assert os.readv(os.open(path, os.O_RDONLY | os.O_DIRECT), [data]) == len(data)
    print(*(stamp_of(data.read(BLOCK)) for _ in range(int(blocks))))


def stamp_of(block):
    if block == bytes(BLOCK):
        return 0
    return int(block[:15]) if block[:15].isdigit() and block == block[:16] * (BLOCK // 16) else -1


{'write': write, 'read': read}[sys.argv[1]](*sys.argv[2:])
