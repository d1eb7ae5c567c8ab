"""Killed daemons and full disks lose nothing that was acknowledged."""
import contextlib
import errno
import mmap
import os
import random
import subprocess
import time

from harness import MIB, Case, needs_root, noise

ROUNDS = 6

# SQLite commits by unlinking its journal and syncing the directory, but reports success if it
# cannot open the directory. So its word counts only if the daemon outlived it. statfs tells
# that, and syncs nothing.
SQLITE_WRITER = """
i=$1
while sqlite3 -bail mnt/db "pragma journal_mode=$2; pragma synchronous=extra; begin;
        insert into log values ($i, randomblob(30000));
        update total set rows = rows + 1; commit;" >/dev/null && stat -f mnt >/dev/null; do
    echo $i
    i=$((i + 1))
done
"""

GIT_WRITER = """
set -e
cd mnt/repo
for i in $(seq $1 $(($1 + 10000))); do
    seq $i $((i + 2000)) >file$((i % 7))
    git add -A
    git commit -qm "commit $i"
    sync .git/refs/heads
    git rev-parse HEAD
done
"""


class Killed(Case):
    def setUp(self):
        super().setUp()
        self.mkfs("--segment-size", "1M", size="512M")
        self.daemon = self.mount_in_front()
        self.random = random.Random(1)

    def crash(self):
        self.kill(self.daemon)
        self.assert_clean()
        self.daemon = self.mount_in_front()

    def crash_under(self, script, *args):
        """Returns the lines that the script had printed."""
        writer = self.start("sh", "-c", script, "sh", *args, stdout=subprocess.PIPE,
                            stderr=subprocess.PIPE)
        lines = [writer.stdout.readline() for _ in range(2)]
        if not lines[-1]:
            self.fail(writer.stderr.read())
        time.sleep(self.random.uniform(0, 0.25))
        self.daemon.kill()
        lines += writer.stdout.readlines()
        writer.wait()
        self.crash()
        return [line.strip() for line in lines]

    def sql(self, text):
        return self.command("sqlite3", "-bail", "mnt/db", text).stdout.split()

    def test_under_sqlite(self):
        self.sql("create table log (id primary key, body);"
                 "create table total (rows); insert into total values (0);")
        acknowledged = set()
        for i in range(2 * ROUNDS):
            journal = "delete" if i < ROUNDS else "wal"
            acknowledged.update(self.crash_under(SQLITE_WRITER, str(i * 100000), journal))
            self.assertEqual(self.sql("pragma integrity_check"), ["ok"])
            rows = self.sql("select id from log")
            self.assertLessEqual(acknowledged, set(rows))
            self.assertEqual(self.sql("select rows from total"), [str(len(rows))])

    def test_under_git(self):
        repo = self.mnt / "repo"
        self.env = {key: value for key, value in self.env.items() if not key.startswith("GIT_")}
        self.env.update(GIT_CONFIG_GLOBAL="/dev/null", GIT_CONFIG_NOSYSTEM="1")
        self.command("git", "init", "-q", repo)
        for setting in (("user.name", "Test"), ("user.email", "test@example.org"),
                        ("core.fsync", "all"), ("gc.auto", "0"), ("maintenance.auto", "false")):
            self.command("git", "-C", repo, "config", *setting)
        acknowledged = set()
        for i in range(ROUNDS):
            acknowledged.update(self.crash_under(GIT_WRITER, str(i * 100000)))
            for lock in (repo / ".git").rglob("*.lock"):
                lock.unlink()
            self.command("git", "-C", repo, "fsck", "--full", "--strict")
            commits = self.command("git", "-C", repo, "rev-list", "HEAD").stdout.split()
            self.assertLessEqual(acknowledged, set(commits))

    def test_each_way_of_syncing(self):
        def sync_directory(fd):
            os.close(os.dup(fd))
            with self.opened(self.mnt, os.O_RDONLY) as root:
                os.fsync(root)

        ways = [(0, os.fsync), (0, os.fdatasync), (0, sync_directory),
                (0, lambda fd: self.segfs("sync", self.mnt)),
                (os.O_SYNC, lambda fd: None), (os.O_DSYNC, lambda fd: None),
                (os.O_SYNC | os.O_DIRECT, lambda fd: None)]
        for seed, (flags, sync) in enumerate(ways):
            path = self.mnt / str(seed)
            fd = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
            os.write(fd, noise(100000, seed))
            sync(fd)
            self.crash()
            with self.assertRaises(OSError):
                os.close(fd)
            self.assert_bytes(path.read_bytes(), noise(100000, seed))

    def test_msync(self):
        (self.mnt / "file").write_bytes(bytes(100000))
        with self.opened(self.mnt / "file", os.O_RDWR) as fd:
            view = mmap.mmap(fd, 0)
        with view:
            view[:] = noise(100000)
            view.flush()
            self.crash()
        self.assert_bytes((self.mnt / "file").read_bytes(), noise(100000))

    def test_dirsync(self):
        self.umount()
        self.daemon = self.mount_in_front("-o", "dirsync")
        (self.mnt / "dir").mkdir()
        self.crash()
        self.assertEqual(os.listdir(self.mnt), ["dir"])

    def test_orphan_goes_at_the_next_mount(self):
        fd = os.open(self.mnt / "file", os.O_WRONLY | os.O_CREAT)
        os.unlink(self.mnt / "file")
        os.write(fd, noise(4 * MIB))
        os.fsync(fd)
        self.crash()
        with self.assertRaises(OSError):
            os.close(fd)
        info = self.info(self.mnt)
        self.assertEqual(info["inodes"], 1)
        self.assertLess(info["live_bytes"], MIB)


class Full(Case):
    def fill_with_synced_files(self):
        """Returns how many were acknowledged, and the error that ended it."""
        for count in range(1000):
            try:
                with open(self.mnt / str(count), "wb", buffering=0) as file:
                    file.write(noise(MIB // 2, count))
                    os.fsync(file.fileno())
            except OSError as error:
                self.assertGreater(count, 4)
                return count, error.errno
        self.fail("it never filled up")

    def check_files(self, numbers):
        for i in numbers:
            self.assert_bytes((self.mnt / str(i)).read_bytes(), noise(MIB // 2, i))

    def test_full_filesystem_stays_usable(self):
        self.mkfs(size="32M")
        self.mount()
        count, number = self.fill_with_synced_files()
        self.assertEqual(number, errno.ENOSPC)
        (self.mnt / "0").unlink()
        self.segfs("sync", self.mnt)
        self.remount()
        self.check_files(range(1, count))

    def test_writer_that_never_syncs_is_stopped(self):
        self.mkfs(size="32M")
        self.mount()
        fd, block = os.open(self.mnt / "file", os.O_WRONLY | os.O_CREAT), noise(MIB)
        try:
            with self.fails_with(errno.ENOSPC):
                for _ in range(1 << 14):
                    os.write(fd, block)
            self.refused("sync", self.mnt, says="No space left")
        finally:
            with contextlib.suppress(OSError):
                os.close(fd)
        self.segfs("sync", self.mnt)

    @needs_root
    def test_host_fills_up_under_a_sparse_image(self):
        host = self.tmpfs("host", "size=16m")
        self.image = host / "disk.img"
        self.mkfs()
        daemon = self.mount_in_front()
        count, number = self.fill_with_synced_files()
        self.assertIn(number, (errno.EIO, errno.ENOSPC, errno.EROFS))
        with self.fails_with(errno.EROFS):
            (self.mnt / "dir").mkdir()
        self.assertIn("No space left", self.info(self.mnt)["failed"])
        self.refused("sync", self.mnt, says="cannot make the latest changes durable")
        self.refused("umount", self.mnt, says="unmounted, but.*could not be made durable")
        self.assertIn("No space left", daemon.communicate()[1])
        self.assertEqual(daemon.returncode, 1)

        self.assert_clean()
        self.mount("-o", "ro")
        self.check_files(range(count))
        self.umount()
        self.command("mount", "-o", "remount,size=64m", host)
        self.mount()
        (self.mnt / "dir").mkdir()
        self.check_files(range(count))
        self.umount()
        self.assert_clean()
