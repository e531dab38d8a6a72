#!/usr/bin/python3 -S
# commits.py DISK FILESYSTEM_BYTES FOLDER BOOT [GO]
#
# Keeps numbered versions of items on a disk: blocks written straight to it, and files and SQLite rows in the ext4 at
# its start, which it mounts at FOLDER. First it recovers and checks these, and prints "has ITEM VERSION" for each. Once
# the file GO exists it writes new versions for ever, and prints "synced ITEM VERSION" as each is acknowledged.
import _sqlite3 as sqlite3, itertools, os, random, sys, threading, time, zlib

disk, filesystem_bytes, folder, boot = sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4])
SECTOR = 512
MISSING, GARBLED = 0, -1
# The cache directory trusts or doubts a disk by such regions. A boot writes to one, so the others can stay cached.
REGION_BYTES, REGIONS = 16 << 20, 3
BLOCKS_IN_REGION, FILES, ROWS = 8, 4, 12
DATABASES = {'wal': 'FULL', 'delete': 'EXTRA'}  # For each journal mode, what makes a commit durable.
versions = itertools.count(boot * 1_000_000 + 1)


def say(*words):
    os.write(1, (' '.join(map(str, words)) + '\n').encode())


def sector_of(item, version):
    return (f'{version:012} {item}'.ljust(32).encode() * 16) if version else bytes(SECTOR)


def size_of(item):
    return SECTOR * (1 + zlib.crc32(item.encode()) % 48)


def content_of(item, version):
    return sector_of(item, version) * (size_of(item) // SECTOR)


def versions_in(item, data):
    if len(data) != size_of(item):
        return {GARBLED}
    found = set()
    for sector in {data[at:at + SECTOR] for at in range(0, len(data), SECTOR)}:
        version = int(sector[:12]) if sector[:12].isdigit() else MISSING
        found.add(version if sector == sector_of(item, version) else GARBLED)
    return found


def whole_version(item, data):
    found = {MISSING} if data is None else versions_in(item, data)
    return found.pop() if len(found) == 1 else GARBLED


def block_offset(number):
    region, place = divmod(number, BLOCKS_IN_REGION)
    return filesystem_bytes + region * REGION_BYTES + place * 99 * SECTOR


def sh(script):
    if os.spawnv(os.P_WAIT, '/bin/sh', ['sh', '-ec', script, 'sh', disk, str(filesystem_bytes), folder]):
        sys.exit(f'this failed: {script}')


def open_database(mode):
    database = sqlite3.connect(f'{folder}/{mode}.db', isolation_level=None, check_same_thread=False)
    database.executescript(f'''
        PRAGMA synchronous = {DATABASES[mode]}; PRAGMA journal_mode = {mode}; PRAGMA wal_autocheckpoint = 30;
        CREATE TABLE IF NOT EXISTS items (name TEXT PRIMARY KEY, version INTEGER UNIQUE, content BLOB)''')
    return database


def check_blocks():
    fd = os.open(disk, os.O_RDONLY)
    for number in range(REGIONS * BLOCKS_IN_REGION):
        item = f'block-{number}'
        # A write that was not synced may be there in part.
        say('has', item, min(versions_in(item, os.pread(fd, size_of(item), block_offset(number)))))
    os.close(fd)


def check_filesystem():
    # Even a read-only mount replays the journal, so e2fsck must find nothing at all to mend.
    sh('''loop=$(losetup --find --show --sizelimit "$2" "$1")
          mount -t ext4 -o ro $loop "$3"
          e2fsck -fn $loop
          mount -o remount,rw,discard "$3"''')
    for number in range(FILES):
        item = f'file-{number}'
        path = f'{folder}/{item}'
        say('has', item, whole_version(item, open(path, 'rb').read() if os.path.exists(path) else None))


def check_database(mode, database):
    verdict = database.execute('PRAGMA integrity_check').fetchall()
    if verdict != [('ok',)]:
        sys.exit(f'{mode}.db is damaged: {verdict}')
    rows = dict(database.execute('SELECT name, content FROM items'))
    for item in (f'row-{mode}-{number}' for number in range(ROWS)):
        say('has', item, whole_version(item, rows.get(item)))


def write_blocks(choose):
    plain, durable = os.open(disk, os.O_WRONLY), os.open(disk, os.O_WRONLY | os.O_DSYNC)
    first = boot % REGIONS * BLOCKS_IN_REGION
    while True:
        fd = choose.choice([plain, plain, durable])
        written = []
        for number in choose.sample(range(first, first + BLOCKS_IN_REGION), choose.randint(1, 4)):
            item, version = f'block-{number}', next(versions)
            assert os.pwrite(fd, content_of(item, version), block_offset(number)) == size_of(item)
            written.append((item, version))
        if fd == plain:
            os.fsync(fd)
        yield written


def write_files(choose):
    names = os.open(folder, os.O_RDONLY)
    while True:
        item, version = f'file-{choose.randrange(FILES)}', next(versions)
        with open(f'{folder}/draft', 'wb') as file:
            file.write(content_of(item, version))
            file.flush()
            os.fsync(file)
        os.rename(f'{folder}/draft', f'{folder}/{item}')
        os.fsync(names)
        yield [(item, version)]


def write_rows(choose):
    while True:
        mode = choose.choice(['wal', 'wal', 'delete'])
        written = [(f'row-{mode}-{number}', next(versions)) for number in choose.sample(range(ROWS), 2)]
        databases[mode].execute('BEGIN')
        for item, version in written:
            databases[mode].execute('REPLACE INTO items VALUES (?, ?, ?)', (item, version, content_of(item, version)))
        databases[mode].execute('COMMIT')
        yield written


def work(writer, together):
    try:
        for written in writer(random.Random(f'{boot} {folder} {writer.__name__}')):
            for item, version in written:
                say('synced', item, version)
            together.wait()
    except Exception as error:
        say(f'{writer.__name__} failed: {error!r}')
        os._exit(1)


check_blocks()
check_filesystem()
databases = {mode: open_database(mode) for mode in DATABASES}
for mode, database in databases.items():
    check_database(mode, database)
say('checked')
if sys.argv[5:]:
    while not os.path.exists(sys.argv[5]):
        time.sleep(0.5)
    writers = write_blocks, write_files, write_rows
    # Their syncs overlap, and the quickest cannot crowd out the others.
    together = threading.Barrier(len(writers))
    for writer in writers:
        threading.Thread(target=work, args=(writer, together)).start()
