"""Reads a segfs image as docs/format.md describes it, sharing no code with the engine.

It keeps that page honest, and is no recovery tool: it loads every record into memory.
"""
import collections
import ctypes
import hashlib
import io
import os
import stat
import struct
import types

ROOT = 0x4000000000000001
FREE, LOG, INDEX, PACKED = 1, 2, 3, 4
RETIRED = 2  # a header's flag
LABEL, COMMIT, PAD, MASTER, FORWARD = 1, 2, 3, 8, 9
INODE, EXTENT, HOLE, ENTRY, XATTR, SYMLINK, SAVE, ORPHAN, LOSS = range(16, 25)
LOST, TRANSIENT, THINNED = 2, 4, 0xf8  # a record's flags
SHARED, SNAPSHOT, EPOCH, LOCAL, GAP = 64, 65, 66, 96, 97
SETTINGS, SNAPSHOTS, GAPS, PURGES, EPOCHS = range(ROOT + 3, ROOT + 8)
REPLICA = 32  # a local setting
ONES = (1 << 64) - 1
MOVED_MASTER, LOST_DATA, LOST_NAMES = ONES - 2, ONES - 5, ONES - 6


def function(library, name, result, *arguments):
    found = getattr(ctypes.CDLL(library), name)
    found.restype, found.argtypes = result, arguments
    return found


BYTES, INT, SIZE, U64 = ctypes.c_char_p, ctypes.c_int, ctypes.c_size_t, ctypes.c_uint64
XXH3 = function("libxxhash.so.0", "XXH3_64bits_withSeed", U64, BYTES, SIZE, U64)
LZ4 = function("liblz4.so.1", "LZ4_decompress_safe", INT, BYTES, BYTES, INT, INT)
ZSTD = function("libzstd.so.1", "ZSTD_decompress", SIZE, BYTES, SIZE, BYTES, SIZE)


class Damaged(Exception):
    pass


class Pruned(Exception):
    pass


def require(condition, what):
    if not condition:
        raise Damaged(what)


def h(data, seed=0):
    return XXH3(data, len(data), seed & ONES)


def h32(data):
    return h(data) & 0xffffffff


def decompress(codec, stored, size):
    out = ctypes.create_string_buffer(size)
    if codec == 1:
        require(LZ4(stored, out, len(stored), size) == size, "lz4")
    else:
        require(codec == 2 and ZSTD(out, size, stored, len(stored)) == size, "zstd")
    return out.raw


def layout(name, codes, fields, rest=""):
    """A named tuple with `parse`, which takes the `rest` of its fields from the caller."""
    kind = collections.namedtuple(name, f"{fields} {rest}")
    kind.parse = lambda raw, at=0, *more: kind(*struct.unpack_from("<" + codes, raw, at), *more)
    return kind


def array(codes, raw, at, count):
    return list(struct.iter_unpack("<" + codes, raw[at:at + count * struct.calcsize("<" + codes)]))


Header = layout(
    "Header", "8sI4B2Q16s16s2Q4I3Q2I2H4x3Q28s4x64s4Q2I16s8x2I256s248x2208s1048sQ",
    "magic version kind flags shift checksum_id compatible incompatible uuid device_uuid serial "
    "generation slot slots device devices committed first_tid last_tid append records "
    "carried_count deletion_count floor hint hint_serial hint_pointer label seed hint_round "
    "hint_intact round round_append round_records family id piece carried deletions roster sum")
Record = layout("Record", "4Q3I4B",
                "object key create span offset length sum type flags codec checksum_id",
                "deleted serial index")
Commit = layout(
    "Commit", "8sQ4I9Q3I",
    "magic sum first count deletion_count start sequence previous durable tid wall next_serial "
    "next_id next_object link link_slot link_id link_piece", "record raw")
Inode = layout("Inode", "5Q3q6I4Q",
               "size data_bytes parent rdev birth atime mtime ctime atime_ns mtime_ns ctime_ns "
               "nlink uid gid switched trim_from trim_to trim_tid")
Position = layout("Position", "Q2I3Q", "serial append records sequence sum tid")
Checkpoint = layout("Checkpoint", "8sQ40s3Q2I3Q156s28s2QB7xQ",
                    "magic sequence position next_object next_serial next_id next_slot segments "
                    "inodes pinned_bytes node_bytes roots chunk newest_snapshot swept miscounted "
                    "changed")
Replica = layout("Replica", "2Q24s2Q", "high staged_tid staged flags settled", "shown")
Listed = layout("Listed", "5Q5I4BQ",
                "serial first_tid last_tid live history slot id piece append records kind sealed "
                "retired moving masters")
Segment = collections.namedtuple("Segment", "slot kind id header")
BEGINNING = Position(1, 8192, 1, 0, 0, 0)


def records_of(commit):
    return [Record.parse(commit.raw, 128 + 48 * i, 0, commit.record.serial, commit.first + i)
            for i in range(commit.count)]


class Rows:
    """A leaf that is stored as rows."""
    WINDOW = 128 << 10
    FIELDS = "window within create span serial index offset kind object length deleted".split()

    def __init__(self, raw):
        self.raw, self.mask = io.BytesIO(raw), 0
        self.kinds, self.kind, self.data_end = [], 0, 0
        self.last = Record(*[0] * len(Record._fields))

    def number(self):
        byte, = self.raw.read(1)
        return byte if byte < 128 else byte - 128 + 128 * self.number()

    def field(self, name, predicted):
        if not self.mask >> self.FIELDS.index(name) & 1:
            return predicted
        number = self.number()
        return (predicted + (number >> 1 ^ -(number & 1))) & ONES if predicted else number

    def identity(self, kind):
        last, key = self.last, kind.key
        owner = self.field("object", last.object)
        if kind.type == EXTENT:
            key = (last.key + last.span) & ONES if owner == last.object else 0
        window = self.field("window", key // self.WINDOW)
        key = window * self.WINDOW + self.field(
            "within", key % self.WINDOW if window == key // self.WINDOW else 0)
        superseded = last.deleted and (owner, key) == (last.object, last.key)
        return (owner, key, self.field("create", last.create),
                self.field("deleted", last.create if superseded else last.deleted))

    def sizes(self, kind, key):
        span, length, room = kind.span, kind.length, self.WINDOW - key % self.WINDOW
        if kind.type == EXTENT:
            span = min(span, room) if kind.steady else room
        span = self.field("span", span)
        if kind.type == EXTENT and not kind.codec:
            length = span + 4 * -(-span // 4096) if span > 4096 else span
        return span, self.field("length", length)

    def place(self, length):
        serial, index = self.field("serial", self.last.serial), self.last.index + 1
        if serial != self.last.serial:
            index = self.data_end = 0
        index = self.field("index", index)
        if not length:
            return serial, index, 0, 0
        offset = self.field("offset", self.data_end)
        self.data_end = offset - -length // 32
        return serial, index, 32 * offset, int.from_bytes(self.raw.read(4), "little")

    def row(self):
        self.mask = self.number()
        self.kind = self.field("kind", self.kind)
        if self.kind == len(self.kinds):
            code = self.number()
            self.kinds.append(types.SimpleNamespace(
                type=code & 255, flags=code >> 8 & 255, codec=code >> 16,
                key=0, span=0, length=0, steady=False))
        kind = self.kinds[self.kind]
        owner, key, create, deleted = self.identity(kind)
        span, length = self.sizes(kind, key)
        serial, index, offset, data_sum = self.place(length)
        kind.key, kind.span, kind.length, kind.steady = key, span, length, span == kind.span
        self.last = Record(owner, key, create, span, offset, length, data_sum, kind.type,
                           kind.flags, kind.codec, 1, deleted, serial, index)
        return self.last

    def items(self):
        rows = [self.row() for _ in range(self.number())]
        sizes = [0 if r.type == EXTENT else min(r.length, 512) for r in rows]
        data = io.BytesIO(decompress(1, self.raw.read(), sum(sizes)) if any(sizes) else b"")
        for r, size in zip(rows, sizes):
            yield ((r.object, r.key, r.create ^ ONES),
                   struct.pack("<3Q4I4B", r.deleted, r.span, r.serial, r.index, *r[4:11])
                   + data.read(size))


class Volume:
    def __init__(self, file):
        self.fd, self.uuid = file.fileno(), None
        first = self.probe(os.lseek(self.fd, 0, os.SEEK_END))
        self.uuid, self.size = first.uuid, 1 << first.shift
        self.label = first.label.partition(b"\0")[0]
        self.family, self.seed, self.segments, self.headers = first.family, first.seed, {}, []
        for slot in range(first.slots):
            self.sight(slot)
        self.apply_round()

    def header_at(self, offset):
        valid = []
        for at in (offset, offset + 4096):
            raw = os.pread(self.fd, 4096, at)
            header = Header.parse(raw)
            if (header.magic == b"SEGFSHDR" and header.sum == h(raw[:4088])
                    and self.uuid in (None, header.uuid)):
                require(header.version == 1 and not header.incompatible, "a newer format")
                valid.append(header)
        return max(valid, key=lambda header: (header.serial, header.generation), default=None)

    def probe(self, end):
        if header := self.header_at(0):
            return header
        for shift in range(32, 19, -1):
            for slot in range(1, end >> shift):
                if (header := self.header_at(slot << shift)) and header.shift == shift:
                    return header
        raise Damaged("no header")

    def sight(self, slot):
        if header := self.header_at(slot * self.size):
            self.headers.append(header)
            if header.kind != FREE and not header.flags & RETIRED:
                self.segments[header.serial] = Segment(slot, header.kind, header.id, header)
            return
        raw = os.pread(self.fd, 64, (slot + 1) * self.size - 64)
        label = self.decode(raw, struct.unpack_from("<Q", raw, 8)[0], 0)
        if label and label.type == LABEL:
            self.segments[label.key] = Segment(slot, label.flags, label.span & 0xffffffff, None)

    def apply_round(self):
        newest = max(self.headers, key=lambda header: header.hint).hint_round
        for serial, segment in list(self.segments.items()):
            if not newest or not segment.header or segment.header.round != newest:
                continue
            self.segments[serial] = segment._replace(
                header=segment.header._replace(records=segment.header.round_records))
            if not segment.header.round_records:
                del self.segments[serial]

    def answers_to(self, serial, wanted):
        """Whether a master that lists this logical id leads to the segment."""
        segment = self.segments[serial]
        carried = array("2I", segment.header.carried, 0, segment.header.carried_count)
        return wanted == segment.id or any(first <= wanted <= last for first, last in carried)

    def place(self, serial, offset):
        require(serial in self.segments, "a lost segment")
        return self.segments[serial].slot * self.size + offset

    def read(self, serial, offset, length):
        require(offset + length <= self.size, "a range outside its segment")
        return os.pread(self.fd, length, self.place(serial, offset))

    def salt(self, serial):
        return h(self.uuid, serial)

    def decode(self, raw, serial, index):
        deleted, checksum = struct.unpack_from("<2Q", raw, 48)
        if raw[44] and checksum == h(raw[:56], self.salt(serial) + index):
            return Record.parse(raw, 0, deleted, serial, index)
        return None

    def record(self, serial, index):
        return self.decode(self.read(serial, self.size - 64 * (index + 1), 64), serial, index)

    def table(self, serial, index=1):
        """The valid records from `index` on."""
        end, segment, limit = index, self.segments.get(serial), (self.size - 8192) // 64
        if segment and segment.kind == PACKED and segment.header:
            limit = segment.header.records
        while index < min(end + 16384, limit):
            if record := self.record(serial, index):
                end = index + 1
                yield record
            index += 1

    def payload(self, record):
        stored = self.read(record.serial, record.offset, record.length)
        if record.codec or record.length <= 4096:
            require(not stored or h32(stored) == record.sum, "a payload")
            return decompress(record.codec, stored, record.span) if record.codec else stored
        tagged = [stored[at:at + 4100] for at in range(0, len(stored), 4100)]
        sums = [h32(piece[:-4]) for piece in tagged]
        require(h32(struct.pack(f"<{len(sums)}I", *sums)) == record.sum, "a payload")
        for i, piece in enumerate(tagged):
            mask = (record.sum + i * 0x9e3779b1) & 0xffffffff
            require(piece[-4:] == struct.pack("<I", sums[i] ^ mask), "a piece")
        return b"".join(piece[:-4] for piece in tagged)

    def following(self, record, at):
        """The record's commit, if it follows the position."""
        raw = self.read(record.serial, record.offset, record.length)
        commit = Commit.parse(raw, 0, record, raw)
        follows = (commit.magic == b"SEGFSCMT"
                   and commit.sum == h(raw[16:], self.salt(record.serial) + record.offset)
                   and commit.sum & 0xffffffff == record.sum
                   and (commit.sequence, commit.previous, commit.start, commit.first)
                   == (at.sequence + 1, at.sum, at.append, at.records)
                   and record.index == commit.first + commit.count and commit.tid >= at.tid)
        return commit if follows else None

    def is_whole(self, commit):
        try:
            for copy in records_of(commit):
                require(self.record(copy.serial, copy.index), "a record")
                self.payload(copy)
        except Damaged:
            return False
        return True

    def commits(self, start=BEGINNING):
        """Those that recovery accepts."""
        chain, durable, positions, serial = [], 0, [start], None
        while serial != positions[-1].serial and positions[-1].serial in self.segments:
            serial = positions[-1].serial
            for record in self.table(serial, positions[-1].records):
                if record.type != COMMIT:
                    continue
                durable = max(durable, record.span)
                if commit := self.following(record, positions[-1]):
                    chain.append(commit)
                    where = (commit.link, 8192, 1) if commit.link else (
                        serial, record.offset + record.length, record.index + 1)
                    positions.append(Position(*where, commit.sequence, commit.sum, commit.tid))
        kept = next((i for i, commit in enumerate(chain)
                     if commit.sequence > durable and not self.is_whole(commit)), len(chain))
        end = positions[kept]
        visited = [self.segments[at.serial].header for at in positions
                   if at.serial in self.segments]
        require(end.sequence >= durable
                and all(header.committed <= end.tid for header in visited if header)
                and all(header.hint_serial <= end.serial for header in self.headers)
                and not any(next(self.table(later), None) for later in self.logs()
                            if later > end.serial), "the log")
        return chain[:kept]

    def logs(self):
        return [serial for serial, segment in self.segments.items() if segment.kind == LOG]

    def packed(self):
        return [serial for serial, segment in self.segments.items() if segment.kind == PACKED]

    def blob(self, pointer):
        serial, _, offset, length, checksum = struct.unpack_from("<Q3IQ", pointer)
        raw = self.read(serial, offset, length)
        require(h(raw, self.salt(serial) + offset) == checksum, "a blob")
        return raw

    def checkpoint(self):
        newest = max(self.headers, key=lambda header: header.hint)
        require(any(newest.hint_pointer[:8]), "a repair has disowned the index")
        found = Checkpoint.parse(self.blob(newest.hint_pointer))
        require((found.magic, found.sequence) == (b"SEGFSCKP", newest.hint), "the checkpoint")
        return found

    def inventory(self):
        checkpoint, listed = self.checkpoint(), []
        pointer = checkpoint.chunk
        while len(listed) < checkpoint.segments:
            raw = self.blob(pointer)
            pointer, count = struct.unpack_from("<28sI", raw)
            listed += [Listed.parse(raw, 32 + 72 * i) for i in range(count)]
        return listed

    def items(self, child):
        """The (key, value) pairs in the leaves, in order."""
        node = self.blob(child)
        if len(node) < 8192 and node[0] == 2:
            yield from Rows(node[1:]).items()
            return
        if len(node) < 8192:
            require(node[0] == 1, "a node's form")
            node = decompress(1, node[1:], 8192)
        count, _, level = struct.unpack_from("<2HB", node)
        for at, in array("H", node, 8, count):
            *key, length = struct.unpack_from("<3QH", node, at)
            value = node[at + 26:at + 26 + length]
            yield from self.items(value) if level else [(tuple(key), value)]

    def tree(self, number):
        return self.items(self.checkpoint().roots[52 * number:])

    def indexed(self):
        """Each record in the live and history trees, and the data that they keep with it."""
        for number in (0, 1):
            for (owner, key, version), value in self.tree(number):
                deleted, span, serial, index, *rest = struct.unpack_from("<3Q4I4B", value)
                require(bool(deleted) == bool(number), "a record in the wrong tree")
                yield (Record(owner, key, version ^ ONES, span, *rest, deleted, serial, index),
                       value[44:])

    def replay(self, records, start):
        known = {record[:3]: record for record in records}
        for commit in self.commits(start):
            known.update((new[:3], new) for new in records_of(commit) if new.type >= MASTER)
            for deletion in array("4Q", commit.raw, 128 + 48 * commit.count, commit.deletion_count):
                old = known[deletion[:3]]
                known[old[:3]] = old._replace(deleted=min(old.deleted or ONES, deletion[3]))
        return list(known.values())

    def from_tables(self):
        """Needs neither commits nor an index, but a clean unmount."""
        return [record for serial in self.logs() + self.packed() for record in self.table(serial)
                if record.type >= MASTER]

    def from_commits(self):
        """Needs a volume that has never been repacked."""
        return self.replay([], BEGINNING)

    def from_checkpoint(self):
        return self.replay([record for record, _ in self.indexed()],
                           Position.parse(self.checkpoint().position))


class View:
    """The files that some records show at one TID."""

    def __init__(self, volume, records, at=ONES):
        self.volume, self.visible = volume, collections.defaultdict(list)
        self.live = [record for record in records if not record.deleted and record.type >= SHARED]
        self.replica = next((Replica.parse(volume.payload(r), 0, r.span) for r in self.live
                             if (r.object, r.key) == (SETTINGS, REPLICA)), None)
        present = at == ONES
        if self.replica and present:
            at = self.replica.shown
        if self.replica and at > self.replica.shown or any(
                r.type == GAP and r.key <= at <= min(r.span, r.create - 1) for r in self.live):
            raise Pruned(at)
        purged = {r.key for r in self.live if r.object == PURGES and at in self.purged_tids(r)}
        for record in sorted(records, key=lambda record: record.create):
            omitted = (record.object in purged or record.type == ENTRY and record.span in purged
                       or record.flags & TRANSIENT and not present)
            tid = ONES if present and record.type >= SHARED else at
            if record.create <= tid and not 0 < record.deleted <= tid and not omitted:
                self.visible[record.object].append(record)

    def purged_tids(self, record):
        data = self.volume.payload(record)
        return range(*struct.unpack("<2Q", data)) if data else range(record.span)

    def snapshots(self):
        """Maps each name to its TID, and the TID at which the master named it."""
        found = {}
        for record in (r for r in self.live if r.type == SNAPSHOT):
            data = self.volume.payload(record)
            name, value = data[1:1 + data[0]], data[1 + data[0]:]
            named = struct.unpack("<Q", value)[0] if value else record.create
            found[os.fsdecode(name)] = record.span, named
        return found

    def epochs(self):
        return sorted((r.key, r.span, self.volume.payload(r)) for r in self.live if r.type == EPOCH)

    def all(self, ino, *types):
        return [record for record in self.visible[ino] if record.type in types]

    def only(self, ino, kind):
        found = self.all(ino, kind)
        require(len(found) == 1, f"{len(found)} records of type {kind} in object {ino:#x}")
        return found[0]

    def inode(self, record):
        return Inode.parse(self.volume.payload(record).ljust(128, b"\0"))

    def bucket(self, name):
        return max(h(name, self.volume.seed) >> 2 & ~255, 256)

    def losses(self, ino, key):
        return [record for record in self.all(ino, LOSS) if record.key == key]

    def entries(self, ino):
        require(not self.losses(ino, LOST_NAMES), "some entries")
        for record in self.all(ino, ENTRY):
            data = self.volume.payload(record)
            require(record.key & ~255 == self.bucket(data[1:]), "an entry's key")
            require(data[0] == self.only(record.span, INODE).span >> 12, "an entry's type")
            yield os.fsdecode(data[1:]), record.span

    def xattrs(self, ino):
        require(not self.losses(ino, LOST_NAMES), "some attributes")
        for record in self.all(ino, XATTR):
            data = self.volume.payload(record)
            name, value = data[1:1 + data[0]], data[1 + data[0]:]
            require(record.key & ~255 == (1 << 63) + self.bucket(name), "an attribute's key")
            yield os.fsdecode(name), value

    def contents(self, ino, inode):
        horizon = max((record.span for record in self.losses(ino, LOST_DATA)), default=0)
        out, unknown = bytearray(inode.size), bytearray([bool(horizon)]) * inode.size
        for record in self.all(ino, EXTENT, HOLE):
            start, end = record.key, record.key + record.span
            require(start >> 17 == (end - 1) >> 17, "a record in two windows")
            if record.create >= inode.trim_tid or not inode.trim_from <= start < inode.trim_to:
                data = self.volume.payload(record) if record.type == EXTENT else bytes(record.span)
                out[start:end] = data[:max(0, inode.size - start)]
                unknown[start:end] = bytes([record.create <= horizon]) * len(out[start:end])
        require(1 not in unknown, "some contents")
        return out

    def files(self, ino=ROOT, path="."):
        """Maps each path to its stat fields, its link target or contents' hash, and its xattrs."""
        record = self.only(ino, INODE)
        inode, mode, body = self.inode(record), record.span, None
        if stat.S_ISREG(mode):
            body = hashlib.sha256(self.contents(ino, inode)).hexdigest()
        elif stat.S_ISLNK(mode):
            body = os.fsdecode(self.volume.payload(self.only(ino, SYMLINK)))
        found = {path: (ino, mode, inode.nlink, inode.uid, inode.gid, inode.rdev, inode.size,
                        inode.atime * 10**9 + inode.atime_ns, inode.mtime * 10**9 + inode.mtime_ns,
                        inode.ctime * 10**9 + inode.ctime_ns, body, dict(self.xattrs(ino)))}
        if stat.S_ISDIR(mode):
            for name, child in self.entries(ino):
                found.update(self.files(child, os.path.normpath(f"{path}/{name}")))
        return found
