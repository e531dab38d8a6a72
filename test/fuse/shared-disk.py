"""In the manner of fsx: buffered, mapped and direct users share one disk, and every read is checked against a model.

Usage: shared-disk.py DISK SEED OPERATIONS [holes]. It does at least that many, and goes on until stdin ends.
It prints a line for every hundred. The model is left in the file `model`.
If DISK is a partition, WHOLE_DISK and PARTITION_START in the environment give a second way to its bytes.
"""
import ctypes, mmap, os, platform, random, struct, sys, threading, traceback

path, seed, wanted = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
REGION = 4 * mmap.PAGESIZE
IO_SETUP, IO_SUBMIT, IO_GETEVENTS = (206, 209, 208) if platform.machine() == "x86_64" else (0, 2, 4)
libc = ctypes.CDLL(None, use_errno=True)
long = ctypes.c_long


class Way:
    """A file in which the shared bytes begin at `start`."""

    def __init__(self, path, start):
        self.path, self.start = path, start
        self.writer = os.open(path, os.O_WRONLY)
        self.buffered = os.open(path, os.O_RDWR)
        self.direct = os.open(path, os.O_RDWR | os.O_DIRECT)
        self.view = mmap.mmap(self.buffered, 0)


ways = [Way(path, 0)]
if "WHOLE_DISK" in os.environ:
    ways.append(Way(os.environ["WHOLE_DISK"], int(os.environ["PARTITION_START"])))
size = len(ways[0].view)
model = bytearray(os.pread(ways[0].buffered, size, 0))
locks = [threading.Lock() for _ in range(size // REGION)]
history = [[] for _ in locks]
done = 0
input_ended = threading.Event()


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "a system call failed")


class User:
    def __init__(self, number):
        self.random = random.Random(seed * 100 + number)
        self.way = ways[0]
        self.memory = mmap.mmap(-1, REGION)
        self.aio = ctypes.c_ulong()
        checked(libc.syscall(long(IO_SETUP), long(1), ctypes.byref(self.aio)))

    def change(self, at, length):
        model[at : at + length] = data = self.random.randbytes(length)
        return data

    def expect(self, at, length, data):
        assert len(data) == length, f"{len(data)} bytes of {length} at {at}"
        if data != model[at : at + length]:
            wrong = [at + index for index in range(length) if data[index] != model[at + index]]
            raise AssertionError(f"wrong from {wrong[0]} to {wrong[-1]} after {history[at // REGION][-6:]}")

    def buffered_read(self, at, length):
        self.expect(at, length, os.pread(self.way.buffered, length, self.way.start + at))

    def mapped_read(self, at, length):
        self.expect(at, length, self.way.view[self.way.start + at : self.way.start + at + length])

    def direct_read(self, at, length):
        count = os.preadv(self.way.direct, [memoryview(self.memory)[:length]], self.way.start + at)
        self.expect(at, length, self.memory[:count])

    def buffered_write(self, at, length):
        assert os.pwrite(self.way.buffered, self.change(at, length), self.way.start + at) == length

    def write_only_write(self, at, length):
        assert os.pwrite(self.way.writer, self.change(at, length), self.way.start + at) == length

    def mapped_write(self, at, length):
        # A page that is written back must not reach into a region that another user holds.
        way = ways[0] if self.way.start % mmap.PAGESIZE else self.way
        way.view[way.start + at : way.start + at + length] = self.change(at, length)
        if len(ways) > 1:
            way.view.flush()

    def direct_write(self, at, length):
        self.memory[:length] = self.change(at, length)
        assert os.pwrite(self.way.direct, memoryview(self.memory)[:length], self.way.start + at) == length

    def asynchronous_write(self, at, length):
        self.memory[:length] = self.change(at, length)
        address = ctypes.addressof(ctypes.c_char.from_buffer(self.memory))
        fields = (1, 0, self.way.direct, address, length, self.way.start + at)
        iocb = ctypes.create_string_buffer(struct.pack("16xHhIQQq16x", *fields))
        event = ctypes.create_string_buffer(32)
        checked(libc.syscall(long(IO_SUBMIT), self.aio, long(1), ctypes.byref(ctypes.pointer(iocb))))
        checked(libc.syscall(long(IO_GETEVENTS), self.aio, long(1), long(1), event, None))
        assert struct.unpack("16xq8x", event.raw)[0] == length

    def punch(self, at, length):
        checked(libc.fallocate(self.way.buffered, 3, long(self.way.start + at), long(length)))
        model[at : at + length] = bytes(length)

    def skip(self, at, length):
        """What a truncated handle skips becomes zeros. Others' writes would be spared, so there are none."""
        ways[0].view.flush()
        fd = os.open(path, os.O_RDWR | os.O_TRUNC)
        os.ftruncate(fd, at + length) if self.random.random() < 0.5 else os.pwrite(fd, b"\0", at + length - 1)
        model[: at + length] = bytes(at + length)
        self.buffered_read(0, at + length)
        os.close(fd)

    def work(self):
        global done
        operations = [self.buffered_read, self.mapped_read, self.direct_read] * 2
        operations += [self.buffered_write, self.write_only_write, self.mapped_write]
        operations += [self.direct_write, self.asynchronous_write] + [self.punch] * ("holes" in sys.argv)
        while done < wanted or not input_ended.is_set():
            skips = self.random.random() < 0.004
            operation = self.skip if skips else self.random.choice(operations)
            region = self.random.randrange(3 if skips else len(locks))
            unit = self.random.choice([1, 512, mmap.PAGESIZE])
            if operation in (self.direct_read, self.direct_write, self.asynchronous_write):
                unit = max(unit, 512)
            start, end = sorted(self.random.sample(range(0, REGION + 1, unit), 2))
            held = locks if skips else [locks[region]]
            for lock in held:
                lock.acquire()
            self.way = self.random.choice(ways)
            history[region].append((operation.__name__, self.way.path, region * REGION + start, end - start))
            operation(region * REGION + start, end - start)
            for lock in held:
                lock.release()
            done += 1
            if done % 100 == 0:
                print(done, flush=True)

    def disturb(self):
        """Fetches and drops pages, whatever is being done to them."""
        while done < wanted or not input_ended.is_set():
            way = self.random.choice(ways)
            if self.random.random() < 0.9:
                os.pread(way.buffered, 4 * REGION, way.start + self.random.randrange(size))
            elif self.random.random() < 0.5:
                os.close(os.open(way.path, os.O_RDONLY))
            else:
                mmap.mmap(way.direct, size).close()


def fail(failure):
    traceback.print_exception(failure.exc_type, failure.exc_value, failure.exc_traceback)
    os._exit(1)


threading.excepthook = fail
threads = [threading.Thread(target=User(number).work) for number in range(3)]
threads.append(threading.Thread(target=User(3).disturb))
for thread in threads:
    thread.start()
sys.stdin.read()
input_ended.set()
for thread in threads:
    thread.join()
ways[0].view.flush()
User(4).buffered_read(0, size)
open("model", "wb").write(model)
