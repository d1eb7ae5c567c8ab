"""docs/format.md is true: reader.py, which follows it, sees what a mount sees."""
import errno
import os
import stat
import struct
import subprocess
import uuid

import reader
from harness import ALICE, KIB, MIB, STAFF, TIMEOUT, Case, file_hash, noise, walk

TEXT = b"".join(b"line %d of a file that compresses\n" % i for i in range(12000))


def files_under(root):
    """As reader.View.files() gives them."""
    found = {}
    for path in walk(root):
        st, body = path.lstat(), None
        if stat.S_ISREG(st.st_mode):
            body = file_hash(path)
        elif stat.S_ISLNK(st.st_mode):
            body = os.readlink(path)
        xattrs = {name: os.getxattr(path, name, follow_symlinks=False)
                  for name in os.listxattr(path, follow_symlinks=False)}
        found[str(path.relative_to(root))] = (
            st.st_ino, st.st_mode, st.st_nlink, st.st_uid, st.st_gid, st.st_rdev, st.st_size,
            st.st_atime_ns, st.st_mtime_ns, st.st_ctime_ns, body, xattrs)
    return found


def last_tid_of(stream):
    """Where its last delta leads. Its frames must be as docs/stream.md says."""
    at, previous, tid = 0, 0, None
    while at < len(stream):
        length, kind, checksum = struct.unpack_from("<2IQ", stream, at)
        body, seed = stream[at + 16:at + length], (previous if kind != 1 else 0) + (kind << 32)
        reader.require(checksum == reader.h(body, seed + length), "a frame")
        if kind == 2:
            tid, = struct.unpack_from("<Q", body, 8)
        at, previous = at + length, checksum
    return tid


class Format(Case):
    def patch(self, path, offset, data):
        with self.opened(path, os.O_WRONLY) as fd:
            os.pwrite(fd, data, offset)
            os.fsync(fd)

    def punch(self, name, offset, length):
        self.command("fallocate", "-p", "-o", str(offset), "-l", str(length), self.mnt / name)

    def populate(self):
        mnt = self.mnt
        (mnt / "dir/many").mkdir(parents=True)
        for i in range(300):
            (mnt / f"dir/many/{i}").write_bytes(TEXT[:i * 17])
        (mnt / "text").write_bytes(TEXT)
        (mnt / "noise").write_bytes(noise(3 * MIB + 5))
        (mnt / os.fsdecode(b"\xff" * 255)).write_bytes(noise(4097))
        os.link(mnt / "text", mnt / "dir/link")
        os.symlink("text", mnt / "short")
        os.symlink("x" * 4095, mnt / "long")
        os.mkfifo(mnt / "fifo")
        os.utime(mnt / "fifo", ns=(-5 * 10**9 + 1, 7 * 10**9 + 2))
        if os.geteuid() == 0:
            os.mknod(mnt / "device", stat.S_IFCHR | 0o600, os.makedev(300, 70000))
            os.chown(mnt / "device", ALICE, STAFF)
        for name, value in (("empty", b""), ("small", b"red"), ("large", noise(20000))):
            os.setxattr(mnt / "text", f"user.{name}", value)
        with open(mnt / "sparse", "wb", buffering=0) as file:
            for i in range(800):
                os.pwrite(file.fileno(), b"island %d" % i, i * 8 * KIB)

    def change(self):
        mnt = self.mnt
        self.patch(mnt / "text", 10000, b"over a compressed extent")
        self.patch(mnt / "noise", 200000, noise(9000, seed=1))
        self.punch("noise", 300001, 5000)
        self.punch("sparse", 70000, 6 * MIB)  # too many extents for one transaction
        os.truncate(mnt / "noise", 2 * MIB + 77)
        os.truncate(mnt / "noise", 3 * MIB)
        os.setxattr(mnt / "text", "user.small", b"green")
        os.removexattr(mnt / "text", "user.empty")
        os.rename(mnt / "dir/many/7", mnt / "short")
        for i in range(100, 250):
            (mnt / f"dir/many/{i}").unlink()

    def begin(self, codec="lz4"):
        """Returns a TID at which the volume is populated."""
        self.mkfs("--segment-size", "1M", "--compress", codec, "--label", "a label", size="48M")
        self.mount()
        self.populate()
        tid = int(self.segfs("sync", self.mnt), 16)
        self.umount()
        return tid

    def build(self, codec="lz4"):
        tid = self.begin(codec)
        self.mount()
        self.change()
        self.umount()
        return tid

    def volume(self):
        return reader.Volume(self.enterContext(open(self.image, "rb")))

    def agree(self, *sources, at=None):
        """Each source of records must show what a new mount does, which is returned."""
        self.mount("-o", f"at={at:#x}" if at else "ro")
        expected = files_under(self.mnt)
        self.umount()
        volume = self.volume()
        for source in sources:
            found = reader.View(volume, getattr(volume, source)(), at or reader.ONES).files()
            self.assertEqual(sorted(found), sorted(expected), source)
            for path in expected:
                self.assertEqual(found[path], expected[path], f"{source}: {path!r}")
        return expected

    def check_codec(self, name, number):
        before = self.build(name)
        volume = self.volume()
        records = volume.from_tables()
        view = reader.View(volume, records)
        self.assertEqual(view.only(reader.ROOT + 3, reader.LOCAL).span, number)
        self.assertEqual({header.seed for header in volume.headers},
                         {view.only(reader.ROOT + 1, reader.SHARED).span})
        self.assertEqual({r.codec for r in records if r.type == reader.EXTENT}, {0, number})
        self.assertEqual({r.type for r in records}, {8, 9, *range(16, 24), 64, 66, 96})
        self.assertGreater(len(volume.logs()), 3)
        trimmed = next(r.create for r in records
                       if r.type == reader.INODE and view.inode(r).trim_tid)
        now, past, _ = (self.agree("from_tables", "from_commits", "from_checkpoint", at=at)
                        for at in (None, before, trimmed))
        self.assertEqual(len(past) - len(now), 151)

    def test_uncompressed(self):
        self.check_codec("none", 0)

    def test_lz4(self):
        self.check_codec("lz4", 1)

    def test_zstd(self):
        self.check_codec("zstd", 2)

    def crash_after_changes(self):
        before = self.begin()
        daemon = self.mount_in_front()
        self.change()
        self.segfs("sync", self.mnt)
        (self.mnt / "last").write_bytes(b"the last write")
        self.segfs("sync", self.mnt)
        self.kill(daemon)
        return before

    def test_commits_after_the_checkpoint(self):
        before = self.crash_after_changes()
        volume = self.volume()
        self.assertTrue(volume.commits(reader.Position.parse(volume.checkpoint().position)))
        self.assertIn("last", self.agree("from_commits", "from_checkpoint"))
        self.agree("from_commits", "from_checkpoint", at=before)

    def test_a_torn_commit_is_dropped(self):
        self.crash_after_changes()
        volume = self.volume()
        commits = volume.commits()
        torn, extent = [(commit, r) for commit in commits for r in reader.records_of(commit)
                        if r.type == reader.EXTENT][-1]
        self.patch(self.image, volume.place(extent.serial, extent.offset), b"T")
        # The timer may have confirmed it, which a power cut at that moment would have prevented.
        for later in (c.record for c in commits if c.sequence > torn.sequence):
            self.patch(self.image, volume.place(later.serial, MIB - 64 * (later.index + 1)),
                       bytes(64))
        for at in (0, 4096):
            at = volume.place(extent.serial, at)
            raw = bytearray(os.pread(volume.fd, 4088, at))
            raw[96:104] = bytes(8)
            self.patch(self.image, at, raw + struct.pack("<Q", reader.h(bytes(raw))))
        volume = self.volume()
        self.assertEqual(volume.commits()[-1].sequence, torn.sequence - 1)
        self.agree("from_commits", "from_checkpoint")

    def test_a_header_confirms_the_last_commit(self):
        self.begin()
        daemon = self.mount_in_front()
        (self.mnt / "last").write_bytes(b"the last write")
        tid = int(self.segfs("sync", self.mnt), 16)
        self.wait_until(lambda: any(header.committed >= tid for header in self.volume().headers))
        self.kill(daemon)
        volume = self.volume()
        for last in (commit.record for commit in volume.commits() if commit.tid >= tid):
            self.patch(self.image, volume.place(last.serial, MIB - 64 * (last.index + 1)),
                       bytes(64))
        self.assertRaises(reader.Damaged, volume.commits)
        self.refused("mount", self.image, self.mnt, says="log is damaged")

    def test_a_save_lives_until_the_next_change(self):
        self.build()
        records = self.volume().from_tables()
        saves = [r for r in records if r.type == reader.SAVE]
        self.assertEqual({bool(save.deleted) for save in saves}, {False, True})
        for save in saves:
            self.assertFalse([r for r in records
                              if r.object == save.object and r.type == reader.EXTENT
                              and save.create < r.create < (save.deleted or reader.ONES)])

    def test_what_a_repair_leaves(self):
        self.build()
        volume = self.volume()
        files = reader.View(volume, volume.from_tables()).files()
        rotten, gone = (max((r for r in volume.from_tables() if r.object == files[name][0]
                             and r.type == reader.EXTENT and not r.deleted), key=lambda r: r.key)
                        for name in ("dir/many/99", "noise"))
        commit = next(c.record for c in volume.commits()
                      if c.record.serial == gone.serial and c.record.index > gone.index)
        self.patch(self.image, volume.place(rotten.serial, rotten.offset), b"rot")
        self.patch(self.image, volume.place(gone.serial, MIB - 64 * (gone.index + 1)), bytes(64))
        self.patch(self.image, volume.place(gone.serial, commit.offset), bytes(commit.length))
        for serial in volume.segments.keys() - volume.logs():
            self.patch(self.image, volume.place(serial, 8192), bytes(MIB - 8192))
        self.assertEqual(self.command(self.program, "fsck", "--repair", self.image,
                                      check=False).returncode, 1)
        volume = self.volume()
        for was, kind in ((rotten, reader.EXTENT), (gone, reader.PAD), (commit, reader.COMMIT)):
            found = volume.record(was.serial, was.index)
            self.assertEqual((found.type, found.flags & reader.LOST), (kind, reader.LOST))
        self.mount()
        for records in (volume.from_tables(), volume.from_checkpoint()):
            view = reader.View(volume, records)
            self.assertEqual([r.key for r in view.all(reader.ROOT + 1, reader.SHARED)], [1, 2])
            self.assertTrue(view.losses(gone.object, reader.LOST_DATA))
            with self.assertRaises(reader.Damaged):
                view.contents(gone.object, view.inode(view.only(gone.object, reader.INODE)))
        with self.fails_with(errno.EIO):
            (self.mnt / "noise").read_bytes()

    def test_a_pruned_purged_and_repacked_volume(self):
        before = self.build("none")
        self.mount()
        self.segfs("nohistory", self.mnt / "dir/many")
        self.segfs("config", self.mnt, "retention.all=2h", "retention.strict=yes")
        self.patch(self.mnt / "text", 4096, noise(100 * KIB))
        kept = int(self.segfs("snapshot", "create", self.mnt, "kept"), 16)
        (self.mnt / "dir/many/1").write_bytes(b"no history")
        (self.mnt / "noise").unlink()
        self.segfs("prune", "--all", self.mnt)
        self.segfs("purge", "--yes", self.mnt / "noise")
        self.segfs("repack", "--all", self.mnt)
        (self.mnt / "dir/many/2").unlink()
        self.umount()
        self.assertIn("dir/many/1", self.agree("from_tables", "from_checkpoint"))
        past = self.agree("from_tables", "from_checkpoint", at=kept)
        self.assertEqual(past.keys() & {"text", "noise", "dir/many"}, {"text"})
        volume = self.volume()
        records = volume.from_tables()
        self.assertRaises(reader.Pruned, reader.View, volume, records, before)
        settings = reader.View(volume, records).all(reader.ROOT + 3, reader.LOCAL)
        self.assertEqual({r.key: r.span for r in settings},
                         {1: 0, 3: 7200, 4: 48, 5: 60, 6: 1, 10: 0, 33: 0, 34: 0})
        self.assertTrue([r for r in records if r.flags & reader.THINNED and r.codec])
        self.assertTrue([r for r in records if r.deleted == r.create])
        packed = [r for r in records if r.serial in volume.packed()]
        self.assertGreater(len(packed), 500)
        for r in packed:
            self.assertTrue(volume.answers_to(r.serial, r.object >> 39), r)
        hint = max(volume.headers, key=lambda header: header.hint)
        self.assertTrue(hint.hint_round and hint.hint_intact)

    def send(self, *args):
        return subprocess.run([self.program, "send", *args, self.mnt], env=self.env, check=True,
                              stdout=subprocess.PIPE, timeout=TIMEOUT).stdout

    def receive(self, slave, stream):
        (self.dir / "stream").write_bytes(stream)
        with open(self.dir / "stream") as file:
            return self.command(self.program, "receive", "--segment-size", "2M", slave,
                                stdin=file, check=False).returncode

    def test_a_slave(self):
        self.begin()
        self.mount()
        slave = self.dir / "slave.img"
        self.segfs("nohistory", self.mnt / "dir/many/1")
        kept = int(self.segfs("snapshot", "create", self.mnt, "kept"), 16)
        self.assertEqual(self.receive(slave, self.send()), 0)
        self.change()
        (self.mnt / "dir/many/1").write_bytes(b"no history")
        (self.mnt / "long").unlink()
        self.segfs("purge", "--yes", self.mnt / "long")
        stream = self.send("--since", "kept")
        self.assertEqual(self.receive(slave, stream), 0)
        shown, expected = last_tid_of(stream), files_under(self.mnt)
        (self.mnt / "text").unlink()
        (self.mnt / "unfinished").write_bytes(noise(5000))
        self.assertEqual(self.receive(slave, self.send("--since", hex(shown))[:-1]), 1)
        self.umount()
        master = reader.View(self.volume(), self.volume().from_checkpoint())
        self.image = slave
        self.assertEqual(self.agree("from_checkpoint"), expected)
        self.assertIn("long", self.agree("from_tables", at=kept))
        self.assertNotIn("long", self.agree("from_commits", at=shown))
        volume = self.volume()
        records = volume.from_tables()
        view = reader.View(volume, records)
        self.assertEqual({r[:3]: r.deleted for r in records},
                         {r[:3]: r.deleted for r in volume.from_commits()})
        self.assertEqual(view.replica.shown, shown)
        self.assertEqual((view.replica.staged_tid, view.replica.staged),
                         (view.replica.high, b"\xff" * 24))
        self.assertLess(shown, volume.checkpoint().changed)
        self.assertLessEqual(volume.checkpoint().changed, view.replica.high)
        self.assertEqual(volume.family, master.volume.uuid)
        self.assertNotEqual(volume.uuid, master.volume.uuid)
        self.assertEqual((view.snapshots(), view.epochs()), (master.snapshots(), master.epochs()))
        self.assertEqual((view.snapshots()["kept"][0], len(view.epochs())), (kept, 3))
        homes = [r for r in records if r.key == reader.MOVED_MASTER + 1]
        self.assertTrue([r for r in homes if volume.segments[r.serial].id != r.object >> 39])
        for r in homes:
            self.assertTrue(volume.answers_to(r.serial, r.object >> 39), r)

    def test_shuffled_segments_and_a_lost_header(self):
        self.build()
        expected = self.agree()
        raw = self.image.read_bytes()
        slots = [raw[at:at + MIB] for at in range(0, len(raw), MIB)]
        slots[0] = bytes(8192) + slots[0][8192:]
        self.image.write_bytes(b"".join(reversed(slots)))
        self.assertIsNone(self.volume().segments[1].header)
        self.assertEqual(self.agree("from_tables", "from_commits", "from_checkpoint"), expected)

    def test_headers_and_inventory(self):
        self.build()
        volume, info = self.volume(), self.info(self.image)
        self.assertEqual((str(uuid.UUID(bytes=volume.family)), volume.label.decode()),
                         (info["uuid"], info["label"]))
        listed = [entry for entry in volume.inventory() if entry.kind == reader.LOG]
        self.assertCountEqual([entry.serial for entry in listed], volume.logs())
        for entry in listed:
            header, table = volume.segments[entry.serial].header, list(volume.table(entry.serial))
            self.assertEqual((entry.slot, entry.id, entry.sealed),
                             (header.slot, header.id, not header.flags & 1))
            files = [r for r in table if r.type >= reader.INODE]
            tids = [tid for r in files for tid in (r.create, r.deleted) if tid]
            for told in (entry, header):
                self.assertEqual((told.append, told.records, told.first_tid, told.last_tid),
                                 (table[-1].offset + table[-1].length, len(table) + 1,
                                  min(tids, default=0), max(tids, default=0)))
            for deleted, counted in ((False, entry.live), (True, entry.history)):
                self.assertEqual(counted, sum(112 + (r.length + 31 & ~31) for r in files
                                              if bool(r.deleted) == deleted))
            logged = reader.array("IQ", header.deletions, 0, header.deletion_count)
            self.assertEqual({pair for pair in logged if pair[1] > header.floor},
                             {(r.index, r.deleted) for r in files if r.deleted > header.floor})

    def test_trees_and_masters(self):
        self.build()
        volume = self.volume()
        records = sorted(volume.from_tables(), key=lambda r: r.create)
        moved = {r.object: r for r in records if r.key == reader.MOVED_MASTER}
        indexed = dict(volume.indexed())
        self.assertEqual(set(indexed), {r for r in records
                                        if r.key != reader.MOVED_MASTER or r == moved[r.object]})
        for r, data in indexed.items():
            self.assertEqual(data, b"" if r.type == reader.EXTENT else volume.payload(r)[:512])
        names = [(r, struct.pack("<2Q", r.object, r.key)) for r in records
                 if r.type == reader.ENTRY]
        self.assertEqual(list(volume.tree(2)), sorted(
            ((r.span, r.create ^ reader.ONES, reader.h(value)), value) for r, value in names))
        self.assertEqual({r.object: r.span for r in records if r.type == reader.FORWARD},
                         {ino: volume.segments[r.serial].id for ino, r in moved.items()})
        ranges = {ino: reader.array("2I", volume.payload(r), 0, 32) for ino, r in moved.items()}
        for r in records:
            here, home = volume.segments[r.serial].id, r.object >> 39
            self.assertTrue(any(first <= here <= last
                                for first, last in ranges.get(r.object, [(home, home)])), r)
