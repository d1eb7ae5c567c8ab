"""Several hosts on one volume: taking over from a writer, and reading beside it."""
import errno
import json
import os
import subprocess
import sys
import threading

from ceph_case import SHORT_LEASE, Host, OnCeph
from cluster import POOL
from harness import KIB, MIB, TIMEOUT, describe, noise

GIT = "git -c user.name=t -c user.email=t@example.org -c core.fsync=all"

# A process apart, since one with a file open on a frozen mount cannot start another.
USER = """
import errno, os, sys
cached = os.open(sys.argv[1] + "/synced", os.O_RDONLY)
dirty = os.open(sys.argv[1] + "/dirty", os.O_WRONLY | os.O_CREAT)
os.read(cached, 10)
os.write(dirty, os.urandom(2 << 20))
input("ready\\n")
try:
    os.fsync(dirty)
except OSError as error:
    print(errno.errorcode[error.errno])
try:
    while os.pread(cached, 10, 0):
        pass
except OSError as error:
    print(errno.errorcode[error.errno])
"""


class Takeover(OnCeph):
    def setUp(self):
        super().setUp()
        self.old, self.new = Host(self, "old"), Host(self, "new")
        self.mkfs()
        self.old.mount(prefix=SHORT_LEASE)

    def lease(self, verb, *args):
        output = self.cluster.run("rados", "-p", POOL, "lock", verb, f"{self.name}.segfs", "lease",
                                  *args)
        return output and json.loads(output)

    def contents(self):
        """Of every object but the head, whose attributes are the locks."""
        found = {}
        for name in self.objects()[:-1]:
            self.cluster.run("rados", "-p", POOL, "get", name, self.dir / "object")
            found[name] = hash((self.dir / "object").read_bytes())
        return found

    def test_a_frozen_writer_cannot_write_another_byte(self):
        old, new = self.old, self.new
        self.durably(old.mnt / "synced", noise(MIB))
        self.assert_bytes((old.mnt / "synced").read_bytes(), noise(MIB))
        user = self.start(sys.executable, "-c", USER, old.mnt, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE)
        self.assertEqual(user.stdout.readline(), "ready\n")
        old.freeze()

        new.mount()
        self.assert_bytes((new.mnt / "synced").read_bytes(), noise(MIB))
        self.durably(new.mnt / "synced", b"changed")
        new.umount()
        before = self.contents()

        old.thaw()
        self.assertEqual(user.communicate("\n", TIMEOUT)[0].split(), ["EIO", "EIO"])
        self.wait_until(lambda: "another writer has taken over" in old.log.read_text())
        for call, path in ((os.mkdir, "new"), (os.unlink, "synced"), (os.listdir, ".")):
            with self.fails_with(errno.EIO):
                call(old.mnt / path)
        self.assertRegex(old.attempt("snapshot", "create", self.mnt, "x").stderr, "taken over")
        self.assertRegex(old.attempt("umount", self.mnt).stderr, "could not be made durable")
        self.assertEqual(old.daemon.wait(TIMEOUT), 1)
        self.assertEqual(self.contents(), before)
        self.assert_clean()

        old.mount()
        self.assertEqual((old.mnt / "synced").read_bytes(), b"changed")
        old.umount()

    def test_the_cluster_refuses_a_writer_that_believes_in_its_lease(self):
        self.old.umount()
        self.old.mount(prefix=("env", "SEGFS_LEASE=3600"))
        self.durably(self.old.mnt / "synced", b"kept")
        self.old.freeze()
        holder, = self.lease("info")["lockers"]
        self.lease("break", holder["name"], "--lock-cookie", holder["cookie"])
        self.segfs("snapshot", "create", self.image, "taken")
        self.assertIn(holder["addr"].rpartition("/")[2], self.cluster.run("ceph", "osd", "dump"))
        before = self.contents()
        self.old.thaw()
        with self.fails_with(errno.EIO):
            self.durably(self.old.mnt / "synced", b"lost")
        self.old.attempt("umount", self.mnt)
        self.assertEqual(self.old.daemon.wait(TIMEOUT), 1)
        self.assertEqual(self.contents(), before)

    def test_a_writer_that_nobody_replaced_goes_on(self):
        self.old.freeze()
        self.wait_until(lambda: not self.lease("info")["lockers"])
        self.old.thaw()
        self.durably(self.old.mnt / "file", b"later")
        self.old.umount()
        self.new.mount()
        self.assertEqual((self.new.mnt / "file").read_bytes(), b"later")
        self.new.umount()

    def test_many_take_over_at_once_and_each_that_succeeds_is_kept(self):
        self.old.freeze()
        self.wait_until(lambda: not self.lease("info")["lockers"])
        takers = {f"taker{number}": self.start(*self.new.enter, self.program, "snapshot", "create",
                                               self.image, f"taker{number}",
                                               stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                  for number in range(6)}
        made = [name for name, taker in takers.items() if not taker.wait(TIMEOUT)]
        self.old.thaw()
        self.old.attempt("umount", self.mnt)
        self.assertEqual(self.old.daemon.wait(TIMEOUT), 1)
        listed = self.segfs("snapshot", "list", self.image)
        self.assertTrue(made)
        self.assertEqual([name for name in takers if name in listed], made)
        self.assert_clean()

    def test_sqlite_and_git_go_on(self):
        old, new = self.old, self.new
        commit = f'echo $n >>log; git add log; {GIT} commit -qm $n'
        old.shell(f'git init -q repo; cd repo; for n in 1 2 3; do {commit}; done')
        old.shell('sqlite3 db "create table t (n integer primary key, filler)"')
        acknowledged = self.dir / "acknowledged"
        acknowledged.touch()
        insert = ('sqlite3 db "pragma synchronous = extra; '
                  'insert into t values ($n, randomblob(9000))"')
        load = self.start(*old.enter, "sh", "-ec", f'cd {self.mnt}; for n in $(seq 99999); do '
                          f'{insert} 2>/dev/null; echo $n >>{acknowledged}; done')
        self.wait_until(lambda: len(acknowledged.read_text().split()) >= 10)
        old.daemon.kill()
        load.wait(TIMEOUT)
        rows = len(acknowledged.read_text().split())

        new.mount()
        self.assertEqual(new.shell('sqlite3 db "pragma integrity_check"'), "ok")
        self.assertEqual(new.shell(f'sqlite3 db "select count(*) from t where n <= {rows}"'),
                         str(rows))
        self.assertEqual(new.shell(f'n=1000000; {insert}; sqlite3 db "select max(n) from t"'),
                         "1000000")
        self.assertEqual(new.shell(f"cd repo; n=4; {commit}; git fsck --strict; git log "
                                   "--format=%s; git status --short").split(), list("4321"))
        new.umount()
        self.assert_clean()


class Readers(OnCeph):
    def setUp(self):
        super().setUp()
        self.writer, self.follower, self.historian = (
            Host(self, name) for name in ("writer", "follower", "historian"))
        self.mkfs(size="64M")

    def publish(self, number):
        """Each state of the file is whole, and says which it is."""
        self.durably(self.writer.mnt / "next", self.version(number))
        os.rename(self.writer.mnt / "next", self.writer.mnt / "current")
        self.writer.segfs("prune", "--all", self.mnt)
        self.writer.segfs("repack", "--all", self.mnt)

    @staticmethod
    def version(number):
        return bytes([number]) + noise(1500 * KIB, number)

    def test_they_stay_right_while_the_writer_prunes_and_repacks(self):
        writer, follower, historian = self.writer, self.follower, self.historian
        writer.mount()
        for number in range(12):
            (writer.mnt / f"old{number}").write_bytes(noise(300 * KIB, number))
        self.publish(0)
        then = describe(writer.mnt)
        historian.mount("--at", writer.segfs("sync", self.mnt))
        follower.mount("-o", "ro")
        seen, stop = [], threading.Event()

        def watch():
            while not stop.wait(0.02):
                try:
                    data = (follower.mnt / "current").read_bytes()
                    seen.append(data[0] if data == self.version(data[0]) else "mixed")
                except OSError as error:
                    seen.append(error)

        with open(follower.mnt / "old0", "rb") as held:
            for number in range(12):
                (writer.mnt / f"old{number}").unlink()
            watcher = threading.Thread(target=watch)
            watcher.start()
            try:
                for number in range(1, 9):
                    self.publish(number)
                self.wait_until(lambda: 8 in seen)
            finally:
                stop.set()
                watcher.join()
            self.assert_bytes(held.read(), noise(300 * KIB, 0))
        self.assertEqual([each for each in seen if not isinstance(each, int)], [])
        self.assertEqual(seen, sorted(seen))
        self.assertEqual(describe(follower.mnt), describe(writer.mnt))
        self.assertEqual(describe(historian.mnt), then)
        with self.fails_with(errno.EROFS):
            (follower.mnt / "file").touch()
        for host in (historian, follower, writer):
            host.umount()
        self.assert_clean()

    def test_a_follower_sees_each_sync_and_outlasts_writers(self):
        writer, follower, successor = self.writer, self.follower, self.historian
        follower.mount("-o", "ro")
        writer.mount(prefix=SHORT_LEASE)
        for text in (b"one", b"and two", b"3"):
            self.durably(writer.mnt / "file", text)
            follower.segfs("sync", self.mnt)
            self.assertEqual((follower.mnt / "file").read_bytes(), text)
        writer.daemon.kill()
        successor.mount()
        self.durably(successor.mnt / "more", b"")
        self.wait_until((follower.mnt / "more").exists)
        self.assertEqual(follower.segfs("digest", self.mnt), successor.segfs("digest", self.mnt))
        successor.umount()
        follower.umount()

    def test_a_frozen_reader_holds_nothing_back_and_reads_nothing_wrong(self):
        writer, follower, historian = self.writer, self.follower, self.historian
        writer.mount()
        self.publish(1)
        tid = writer.segfs("sync", self.mnt)
        historian.mount("--at", tid, prefix=SHORT_LEASE)
        follower.mount("-o", "ro", prefix=SHORT_LEASE)
        for host in (historian, follower):
            host.freeze()
        self.publish(2)
        self.wait_until(lambda: writer.segfs("prune", "--all", self.mnt)
                        and writer.attempt("digest", "--at", tid, self.mnt).returncode)
        self.publish(3)
        for host in (historian, follower):
            host.thaw()
        with self.fails_with(errno.EIO):
            (historian.mnt / "current").read_bytes()
        self.wait_until(lambda: not follower.attempt("sync", self.mnt).returncode)
        self.assert_bytes((follower.mnt / "current").read_bytes(), self.version(3))
        for host in (historian, follower, writer):
            host.umount()
