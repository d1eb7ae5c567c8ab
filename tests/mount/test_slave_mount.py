"""What a slave's mount shows while it follows."""
import contextlib
import errno
import mmap
import os
import signal
import threading

from harness import KIB, MIB, describe, mount_table, noise
from slave_case import Pair


class Following(Pair):
    """The master is on self.mnt, and its slave on self.copy."""

    def setUp(self):
        super().setUp()
        self.serve()
        self.follower = self.follow(mounted=True)
        self.catch_up()

    def write(self, name, data, offset=0):
        with self.opened(self.mnt / name, os.O_WRONLY | os.O_CREAT) as fd:
            os.pwrite(fd, data, offset)

    def hold(self, name, flags=os.O_RDONLY):
        fd = os.open(self.copy / name, flags)
        self.addCleanup(os.close, fd)
        return fd


class Reading(Following):
    def test_is_read_only(self):
        self.write("file", b"first")
        then = self.catch_up()
        file = self.copy / "file"
        self.assertIn("ro", mount_table()[self.copy][2])
        for change in (lambda: file.write_text("x"), file.unlink, lambda: file.chmod(0),
                       (self.copy / "dir").mkdir, lambda: os.setxattr(file, "user.a", b"")):
            with self.fails_with(errno.EROFS):
                change()
        for args in (("rollback", self.copy, then), ("undo", file), ("purge", "--yes", file),
                     ("nohistory", file)):
            self.refused(*args, says="it is a slave")
        self.assertEqual(self.info(self.copy)["role"], "slave")
        self.assertEqual(self.info(self.mnt)["role"], "master")

    def test_names_and_attributes_are_never_stale(self):
        (self.mnt / "dir/was").mkdir(parents=True)
        (self.mnt / "dir/link").symlink_to("old")
        self.write("dir/gone", b"soon")
        self.write("dir/file", b"short")
        self.catch_up()
        held = self.hold("dir", os.O_DIRECTORY)
        self.assertEqual(describe(self.copy), describe(self.mnt))
        self.assertFalse(os.access("new", os.F_OK, dir_fd=held))

        (self.mnt / "dir/was").rmdir()
        (self.mnt / "dir/gone").rename(self.mnt / "dir/was")
        (self.mnt / "dir/link").unlink()
        (self.mnt / "dir/link").symlink_to("new")
        self.write("dir/new", b"new")
        self.write("dir/file", b"much longer")
        (self.mnt / "dir/file").chmod(0o600)
        os.setxattr(self.mnt / "dir/file", "user.colour", b"red")
        self.catch_up()
        self.assertTrue(os.access("new", os.F_OK, dir_fd=held))
        self.assertFalse(os.access("gone", os.F_OK, dir_fd=held))
        self.assertEqual(os.readlink("link", dir_fd=held), "new")
        self.assertEqual(sorted(os.listdir(held)), ["file", "link", "new", "was"])
        self.assertEqual(describe(self.copy), describe(self.mnt))

    def test_an_open_or_mapped_file_is_never_stale(self):
        self.write("file", noise(64 * KIB))
        self.catch_up()
        fd = self.hold("file")
        stamp = os.stat(self.mnt / "file").st_mtime_ns
        with mmap.mmap(fd, 0, access=mmap.ACCESS_READ) as mapped:
            for seed in (1, 2):
                self.assert_bytes(mapped[:], os.pread(fd, MIB, 0))
                # With the same size and time, the kernel has nothing to go by.
                self.write("file", noise(64 * KIB, seed))
                os.utime(self.mnt / "file", ns=(stamp, stamp))
                self.catch_up()
                self.assert_bytes(mapped[:], noise(64 * KIB, seed))
        for size in (100 * KIB, 10):
            os.truncate(self.mnt / "file", size)
            self.catch_up()
            self.assert_bytes(os.pread(fd, MIB, 0), (self.mnt / "file").read_bytes())
            self.assertEqual(os.fstat(fd).st_size, size)

    def test_a_deleted_file_stays_while_it_is_open(self):
        (self.mnt / "dir").mkdir()
        self.write("dir/file", noise(300 * KIB))
        then = self.catch_up()
        with (self.opened(self.copy / "dir", os.O_DIRECTORY) as directory,
              self.opened(self.copy / "dir/file", os.O_RDONLY) as fd):
            (self.mnt / "dir/file").unlink()
            (self.mnt / "dir").rmdir()
            self.catch_up()
            self.segfs("prune", "--all", self.copy)
            self.segfs("repack", "--all", self.copy)
            self.assertEqual((os.listdir(self.copy), os.listdir(directory)), ([], []))
            self.assertFalse(os.access("file", os.F_OK, dir_fd=directory))
            self.assertEqual(os.fstat(fd).st_nlink, 0)
            self.assert_bytes(os.pread(fd, MIB, 0), noise(300 * KIB))

        def is_pruned():
            self.segfs("prune", "--all", self.copy)
            return self.command(self.program, "digest", "--at", then, self.copy,
                                check=False).returncode

        self.wait_until(is_pruned)

    def test_a_parent_and_child_swap_under_an_open_directory(self):
        (self.mnt / "a/b").mkdir(parents=True)
        self.write("a/file", b"in a")
        self.catch_up()
        held = self.hold("a/b", os.O_DIRECTORY)
        (self.mnt / "a/b").rename(self.mnt / "b")
        (self.mnt / "a").rename(self.mnt / "b/a")
        self.catch_up()
        self.assertEqual(os.stat("a/file", dir_fd=held).st_size, 4)
        self.assertEqual(describe(self.copy), describe(self.mnt))

    def test_a_listing_shows_one_transaction(self):
        names = [f"{i:0200}" for i in range(300)]
        for name in names:
            os.mknod(self.mnt / name)
        self.catch_up()
        with os.scandir(self.copy) as listing:
            first = next(listing).name
            for name in names:
                (self.mnt / name).rename(self.mnt / f"{name}.moved")
            self.catch_up()
            self.assertEqual(sorted([first, *(entry.name for entry in listing)]), names)
        self.assertEqual(sorted(os.listdir(self.copy)), [f"{name}.moved" for name in names])

    def test_readers_race_with_the_master(self):
        """The master replaces one file and then overwrites another, over and over."""
        def page(count):
            return b"%08d" % count * 512

        def step(count):
            self.write("next", page(count))
            (self.mnt / "next").rename(self.mnt / "first")
            with self.opened(self.mnt / "second", os.O_WRONLY | os.O_CREAT) as fd:
                os.write(fd, page(count))
                os.fsync(fd)

        step(0)
        self.catch_up()
        fd = self.hold("second")
        writer = threading.Thread(target=lambda: [step(count) for count in range(1, 100)])
        writer.start()
        self.addCleanup(writer.join)
        seen = []

        def has_seen_the_last():
            for _ in range(20):
                second, first = os.pread(fd, MIB, 0), (self.copy / "first").read_bytes()
                self.assert_bytes(second, page(int(second[:8])))
                self.assert_bytes(first, page(int(first[:8])))
                self.assertGreaterEqual(int(first[:8]), int(second[:8]))
                seen.append(int(second[:8]))
            return seen[-1] == 99

        self.wait_until(has_seen_the_last)
        self.assertEqual(seen, sorted(seen))

    def test_a_long_read_sees_one_transaction(self):
        """The start is marked first, so the end is newer only if it was read at a later TID."""
        size = 8 * MIB

        def mark(count):
            with self.opened(self.mnt / "file", os.O_WRONLY | os.O_CREAT) as fd:
                for offset in (0, size - 8):
                    os.pwrite(fd, b"%08d" % count, offset)
                    os.fsync(fd)

        def has_seen_the_last():
            data = os.pread(fd, size, 0)
            self.assertIn(int(data[:8]) - int(data[-8:]), (0, 1))
            return int(data[-8:]) == 49

        mark(0)
        self.catch_up()
        fd = self.hold("file")
        writer = threading.Thread(target=lambda: [mark(count) for count in range(1, 50)])
        writer.start()
        self.addCleanup(writer.join)
        self.wait_until(has_seen_the_last)

    def test_shows_the_past_and_files_without_history(self):
        (self.mnt / "cache").mkdir()
        self.segfs("nohistory", self.mnt / "cache")
        self.write("cache/file", b"old")
        self.write("file", b"old")
        then = self.segfs("snapshot", "create", self.mnt, "then")
        self.catch_up()
        self.assertEqual((self.copy / "cache/file").read_text(), "old")
        self.write("cache/file", b"new")
        self.write("file", b"new")
        self.catch_up()
        self.assertEqual(describe(self.copy), describe(self.mnt))
        for name in (f"file@@{then}", f".segfs/at/{then}/file", ".segfs/snapshots/then/file"):
            self.assertEqual((self.copy / name).read_text(), "old")
        self.assertEqual(self.segfs("undo", "-o", "-", self.copy / "file"), "old")

    def test_a_purge_that_it_follows_reaches_the_kernels_pages(self):
        self.segfs("config", self.copy, "replication.follow_deletions=yes")
        self.write("secret", b"password")
        then = self.catch_up()
        fd = self.hold(f"secret@@{then}")
        self.assertEqual(os.pread(fd, 100, 0), b"password")
        (self.mnt / "secret").unlink()
        self.segfs("purge", "--yes", self.mnt / "secret")

        def is_gone():
            with contextlib.suppress(OSError):
                return not os.pread(fd, 100, 0)
            return True

        self.wait_until(is_gone)


class Lifetime(Following):
    def test_promotion_makes_it_writable(self):
        self.write("file", b"before")
        self.catch_up()
        self.command(self.program, "replicate", "promote", self.copy)
        self.assertIn("rw", mount_table()[self.copy][2])
        with open(self.copy / "file", "a") as file:
            file.write(", after")
        self.assertEqual(self.info(self.copy)["role"], "master")
        self.segfs("umount", self.copy)
        self.assertEqual(self.follower.wait(), 0)
        self.segfs("mount", self.slave, self.copy)
        self.assertEqual((self.copy / "file").read_text(), "before, after")

    def test_a_follower_starts_again_over_its_dead_mount(self):
        self.follower.kill()
        self.follower.wait()
        self.write("file", b"meanwhile")
        follower = self.follow(mounted=True)
        self.catch_up()
        self.assertEqual((self.copy / "file").read_text(), "meanwhile")
        follower.terminate()
        self.assertEqual(follower.wait(), 0)
        self.assertNotIn(self.copy, mount_table())

    def test_a_plain_mount_is_read_only_and_says_why(self):
        self.write("file", b"text")
        self.catch_up()
        for ending in (self.copy, None):  # beside the follower, and then alone
            done = self.command(self.program, "mount", self.slave, self.past)
            self.assertRegex(done.stderr, r"\Asegfs: .*it is a slave.*read-only.*\n\Z")
            self.assertIn("ro", mount_table()[self.past][2])
            self.assertEqual((self.past / "file").read_text(), "text")
            self.segfs("umount", self.past)
            if ending:
                self.segfs("umount", ending)

    def test_waiting_fsyncs_hold_no_worker(self):
        def save(name):
            with self.opened(self.mnt / name, os.O_WRONLY | os.O_CREAT) as fd:
                os.write(fd, b"saved")
                os.fsync(fd)
                seen.append((self.copy / name).read_bytes())

        seen = []
        self.segfs("config", self.mnt, "replication.sync=1h")
        savers = [threading.Thread(target=save, args=(str(i),), daemon=True) for i in range(40)]
        with contextlib.ExitStack() as stack:
            self.follower.send_signal(signal.SIGSTOP)
            stack.callback(self.follower.send_signal, signal.SIGCONT)
            os.waitpid(self.follower.pid, os.WUNTRACED)
            for saver in savers:
                saver.start()
            self.wait_until(lambda: len(os.listdir(self.mnt)) == len(savers))
            (self.mnt / "dir").mkdir()
            self.assertEqual(seen, [])
        for saver in savers:
            saver.join()
        self.assertEqual(seen, [b"saved"] * len(savers))
        self.segfs("config", self.mnt, "replication.sync=off")


class Unfinished(Pair):
    def test_is_empty_until_the_first_copy_is_whole(self):
        (self.mnt / "file").write_bytes(noise(MIB))
        self.half_receive()
        self.assertEqual([self.info(self.slave)[key] for key in ("role", "tid")],
                         ["slave", "0x0000000000000000"])
        for args in (("digest", self.slave), ("mount", self.slave, self.past),
                     ("snapshot", "create", self.slave, "name")):
            self.refused(*args, says="first copy is not yet whole")
        self.follow(mounted=True)
        self.assertEqual(os.listdir(self.copy), [])
        self.assertFalse((self.copy / "file").exists())
        self.serve()
        self.catch_up()
        self.assertEqual(describe(self.copy), describe(self.mnt))
