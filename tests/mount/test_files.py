"""File contents and attributes."""
import concurrent.futures
import ctypes
import errno
import fcntl
import mmap
import os
import random
import struct
import subprocess
import time

from harness import (COLLAPSE_RANGE, GIB, KEEP_SIZE, KIB, MIB, PUNCH_HOLE, ZERO_RANGE, Mounted,
                     fallocate, libc, needs_root, noise)

IOCB_CMD_PWRITE = 1
CREATE = os.O_RDWR | os.O_CREAT


def scribble(path, seed, steps):
    """Changes a file at random in every way there is, and returns what it must now hold."""
    rng, model = random.Random(seed), bytearray()
    with open(path, "w+b", buffering=0) as file:
        fd = file.fileno()
        for _ in range(steps):
            start, size = rng.randrange(400 * KIB), rng.choice((1, 100, 4096, 70000, 200000))
            data, how = rng.randbytes(size), rng.randrange(7)
            model.extend(bytes(max(0, start + size - len(model))))
            os.ftruncate(fd, len(model))
            if how == 0:
                os.ftruncate(fd, start)
                del model[start:]
            elif how == 1:
                fallocate(fd, rng.choice((PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE)), start, size)
                model[start:start + size] = bytes(size)
            elif how == 2:
                with mmap.mmap(fd, 0) as view:
                    view[start:start + size] = model[start:start + size] = data
            elif how == 3:
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
                assert os.pread(fd, len(model) + 1, 0) == model, f"seed {seed}"
            else:
                os.pwrite(fd, data, start)
                model[start:start + size] = data
    return bytes(model)


class Contents(Mounted):
    def test_random_changes_from_several_threads(self):
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            jobs = [pool.submit(scribble, self.mnt / str(seed), seed, 200) for seed in range(4)]
            while not all(job.done() for job in jobs):
                self.segfs("sync", self.mnt)
        for _ in self.now_and_after_remount():
            for seed, job in enumerate(jobs):
                self.assert_bytes((self.mnt / str(seed)).read_bytes(), job.result())

    def test_append_and_truncate_on_open(self):
        self.file.write_text("long gone")
        self.file.write_text("one")
        self.remount()
        with open(self.file, "a") as file:
            file.write(" two")
        for _ in self.now_and_after_remount():
            self.assertEqual(self.file.read_text(), "one two")

    def test_mapping_outlives_its_descriptor(self):
        self.file.write_bytes(bytes(10000))
        with self.opened(self.file, os.O_RDWR) as fd:
            view = mmap.mmap(fd, 0)
        with view:
            view[9995:] = b"later"
        for _ in self.now_and_after_remount():
            self.assertEqual(self.file.read_bytes(), bytes(9995) + b"later")

    def test_holes(self):
        def check(fd):
            self.assertEqual(os.lseek(fd, 0, os.SEEK_DATA), MIB)
            self.assertEqual(os.lseek(fd, MIB, os.SEEK_HOLE), MIB + 8192)
            self.assertEqual(os.lseek(fd, MIB + 8192, os.SEEK_DATA), 5000 * GIB)
            self.assertEqual(os.lseek(fd, 5000 * GIB, os.SEEK_HOLE), 5000 * GIB + 3)
            for offset in (5000 * GIB + 3, -1):
                with self.fails_with(errno.ENXIO):
                    os.lseek(fd, offset, os.SEEK_DATA)
            self.assertEqual(os.pread(fd, 10, 5000 * GIB - 2), b"\0\0end")

        with self.opened(self.file, CREATE) as fd:
            os.pwrite(fd, noise(8192), MIB)
            os.pwrite(fd, b"end", 5000 * GIB)
            check(fd)  # while the data is only in the kernel's cache
        for _ in self.now_and_after_remount():
            with self.opened(self.file, os.O_RDONLY) as fd:
                check(fd)
                self.assertEqual(os.fstat(fd).st_blocks * 512, 12 * KIB)

    def test_cached_data_is_not_taken_for_a_hole(self):
        """tar --sparse archives zeros for a file that has a size and no blocks."""
        # Starting a process would close a copy of our descriptor, which writes the cache back.
        tar = self.start("sh", "-c", "echo; read go; tar -S -C mnt -cf file.tar file",
                         stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        tar.stdout.readline()
        with self.opened(self.file, CREATE) as fd:
            os.write(fd, b"x" * 100000)
            tar.communicate("\n")
        self.assertEqual(tar.returncode, 0)
        self.assert_bytes(self.command("tar", "-xOf", "file.tar").stdout, "x" * 100000)

    def test_blocks_of_a_file_that_stays_open(self):
        self.file.touch()
        os.truncate(self.file, MIB)
        self.remount()
        self.assertEqual(self.file.stat().st_blocks, 0)
        with self.opened(self.file, os.O_RDWR) as fd, mmap.mmap(fd, 0) as view:
            view[:] = noise(MIB)
            self.assertGreater(self.file.stat().st_blocks, 0)
            view.flush()
            self.wait_until(lambda: self.file.stat().st_blocks * 512 == MIB)
            os.ftruncate(fd, 0)
        self.wait_until(lambda: self.file.stat().st_blocks == 0)

    def test_fallocate(self):
        with self.opened(self.file, CREATE) as fd:
            os.write(fd, b"x" * 12288)
            fallocate(fd, 0, 0, 20000)
            fallocate(fd, KEEP_SIZE, 0, MIB)
            self.assertEqual(os.fstat(fd).st_size, 20000)
            fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 4096, 4096)
            self.assertEqual(os.lseek(fd, 0, os.SEEK_HOLE), 4096)
            fallocate(fd, ZERO_RANGE, 12000, 18000)
            with self.fails_with(errno.EOPNOTSUPP):
                fallocate(fd, COLLAPSE_RANGE, 0, 4096)
            with self.fails_with(errno.ENOSPC):
                fallocate(fd, 0, 0, GIB)
        for _ in self.now_and_after_remount():
            self.assert_bytes(self.file.read_bytes(),
                              b"x" * 4096 + bytes(4096) + b"x" * 3808 + bytes(18000))

    def test_direct_io(self):
        with self.opened(self.file, CREATE | os.O_DIRECT) as fd, mmap.mmap(-1, 3 * MIB) as buffer:
            buffer.write(noise(3 * MIB))
            self.assertEqual(os.write(fd, buffer), 3 * MIB)
            with open(self.file, "r+b") as cached:
                cached.write(b"cached")
                cached.flush()
                self.assertEqual(os.preadv(fd, [buffer], 0), 3 * MIB)
            self.assert_bytes(buffer[:], b"cached" + noise(3 * MIB)[6:])
        self.remount()
        self.assert_bytes(self.file.read_bytes(), b"cached" + noise(3 * MIB)[6:])

    def test_asynchronous_direct_write_leaves_no_stale_pages(self):
        aio, context, size = ctypes.CDLL("libaio.so"), ctypes.c_void_p(), 640 * KIB
        self.assertEqual(aio.io_setup(1, ctypes.byref(context)), 0)
        self.addCleanup(aio.io_destroy, context)
        self.file.write_bytes(bytes(size))
        with self.opened(self.file, os.O_WRONLY | os.O_DIRECT) as fd, mmap.mmap(-1, size) as data:
            address = ctypes.addressof(ctypes.c_char.from_buffer(data))
            request = ctypes.create_string_buffer(
                struct.pack("=16xHhIQQ24x", IOCB_CMD_PWRITE, 0, fd, address, size))
            requests = ctypes.pointer(ctypes.pointer(request))
            event, one = (ctypes.c_int64 * 4)(), ctypes.c_long(1)
            for i in range(200):
                data[:] = bytes([i]) * size
                self.assertEqual(aio.io_submit(context, one, requests), 1)
                self.file.read_bytes()
                self.assertEqual(aio.io_getevents(context, one, one, event, None), 1)
                self.assertEqual(event[2], size)
                self.assert_bytes(self.file.read_bytes(), data[:])

    def test_unlinked_while_open(self):
        with self.opened(self.file, CREATE) as fd:
            os.write(fd, noise(MIB))
            self.file.unlink()
            os.write(fd, b"more")
            os.fsync(fd)
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            self.assert_bytes(os.pread(fd, 2 * MIB, 0), noise(MIB) + b"more")
            self.assertEqual((os.fstat(fd).st_nlink, os.listdir(self.mnt)), (0, []))
            self.assertEqual(self.info(self.mnt)["inodes"], 2)
        self.wait_until(lambda: self.info(self.mnt)["inodes"] == 1)

    def test_locks(self):
        with open(self.file, "w") as first, open(self.file, "w") as second:
            fcntl.flock(first, fcntl.LOCK_EX)
            with self.fails_with(errno.EAGAIN):
                fcntl.flock(second, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fcntl.lockf(first, fcntl.LOCK_EX, 10, 0)
            for start, status in ((5, 1), (10, 0)):
                pid = os.fork()
                if not pid:
                    try:
                        fcntl.lockf(second, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, start)
                        os._exit(0)
                    finally:
                        os._exit(1)
                self.assertEqual(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), status)

    def test_locks_follow_the_file_and_end_with_it(self):
        def lock_description(file):
            whole = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            fcntl.fcntl(file, fcntl.F_OFD_SETLK, whole)

        self.file.touch()
        os.link(self.file, self.mnt / "link")
        self.remount()
        for lock in (lock_description, lambda f: fcntl.flock(f, fcntl.LOCK_EX | fcntl.LOCK_NB)):
            with open(self.mnt / "link", "w") as second:
                with open(self.file, "w") as first:
                    lock(first)
                    with self.fails_with(errno.EAGAIN):
                        lock(second)
                lock(second)

    def test_statfs(self):
        before = os.statvfs(self.mnt)
        self.assertEqual((before.f_blocks * before.f_frsize, before.f_namemax), (256 * MIB, 255))
        self.file.write_bytes(noise(16 * MIB))
        after = os.statvfs(self.mnt)
        self.assertAlmostEqual((before.f_bavail - after.f_bavail) * after.f_frsize, 16 * MIB,
                               delta=4 * MIB)
        self.assertEqual(after.f_files - after.f_ffree, 2)


class Attributes(Mounted):
    def test_times_of_any_era(self):
        times = (-(1 << 33) * 10**9 - 1, -1, 0, 1234567890123456789, (1 << 34) * 10**9 + 999999999)
        for time_ns in times:
            with self.opened(self.mnt / str(time_ns), CREATE) as fd:
                os.write(fd, b"still in the cache")
                os.utime(fd, ns=(time_ns + 1, time_ns))
        for _ in self.now_and_after_remount():
            for time_ns in times:
                st = (self.mnt / str(time_ns)).stat()
                self.assertEqual((st.st_atime_ns, st.st_mtime_ns), (time_ns + 1, time_ns))

    def test_changes_set_the_times(self):
        changes = [
            (self.file, lambda: self.file.write_text("new"), True),
            (self.file, lambda: os.truncate(self.file, 1), True),
            (self.file, lambda: self.command("fallocate", "-p", "-l1", self.file), True),
            (self.file, lambda: os.utime(self.file), True),
            (self.file, lambda: self.file.chmod(0o600), False),
            (self.file, lambda: os.setxattr(self.file, "user.a", b""), False),
            (self.file, lambda: os.link(self.file, self.mnt / "link"), False),
            (self.mnt, lambda: (self.mnt / "link").unlink(), True),
        ]
        self.file.touch()
        for path, change, modifies in changes:
            os.utime(path, ns=(1, 1))
            before = path.stat()
            time.sleep(0.02)  # the kernel's clock ticks coarsely
            change()
            after = path.stat()
            self.assertGreater(after.st_ctime_ns, before.st_ctime_ns)
            self.assertEqual(after.st_mtime_ns > before.st_ctime_ns, modifies)
            self.remount()
            self.assertEqual(path.stat().st_mtime_ns, after.st_mtime_ns)
            self.assertEqual(path.stat().st_ctime_ns, after.st_ctime_ns)

    def test_later_write_is_not_older_than_a_new_file(self):
        """The kernel stamps the one and the daemon the other, and make(1) compares them."""
        for i in range(100):
            (self.mnt / str(i)).touch()
            self.file.write_text("later")
            self.assertGreaterEqual(self.file.stat().st_mtime_ns,
                                    (self.mnt / str(i)).stat().st_mtime_ns)

    def test_times_do_not_move_with_a_remount(self):
        def times():
            return {path: (path.stat().st_mtime_ns, path.stat().st_ctime_ns)
                    for path in self.mnt.iterdir()}

        self.file.write_text("same")
        time.sleep(0.02)  # the kernel's clock ticks coarsely
        os.truncate(self.file, 4)
        for i in range(200):
            with self.opened(self.mnt / str(i), CREATE) as fd:
                os.write(fd, b"data")
                fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 1)
        cached = times()
        self.remount()
        self.assertEqual(times(), cached)

    def test_extended_attributes(self):
        values = {"user.empty": b"", "user.big": noise(64 * KIB), "user." + "n" * 250: b"\0\xff"}
        self.file.touch()
        for name, value in {**values, "user.gone": b"soon"}.items():
            os.setxattr(self.file, name, value, os.XATTR_CREATE)
        os.removexattr(self.file, "user.gone")
        for number, function, *args in (
                (errno.EEXIST, os.setxattr, "user.big", b"", os.XATTR_CREATE),
                (errno.ENODATA, os.setxattr, "user.gone", b"", os.XATTR_REPLACE),
                (errno.ENODATA, os.getxattr, "user.gone"),
                (errno.ENODATA, os.removexattr, "user.gone"),
                (errno.EINVAL, os.setxattr, "user.", b""),
                (errno.EOPNOTSUPP, os.setxattr, "other.name", b""),
                (errno.EOPNOTSUPP, os.setxattr, "system.name", b"")):
            with self.fails_with(number):
                function(self.file, *args)
        for _ in self.now_and_after_remount():
            found = {name: os.getxattr(self.file, name) for name in os.listxattr(self.file)}
            self.assertEqual(found, values)

    @needs_root
    def test_file_handles_survive_a_remount(self):
        def handle_of(path):
            handle = ctypes.create_string_buffer((128).to_bytes(4, "little"), 136)
            libc("name_to_handle_at", -1, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0)
            return handle

        def reopen(handle):
            with self.opened(self.mnt, os.O_RDONLY) as root:
                return libc("open_by_handle_at", root, handle, os.O_RDONLY)

        deep, gone = self.mnt / "a/b/c", self.mnt / "gone"
        deep.mkdir(parents=True)
        (deep / "file").write_text("found")
        gone.touch()
        file, directory, stale = map(handle_of, (deep / "file", deep, gone))
        gone.unlink()
        self.remount()
        with open(reopen(file)) as found:
            self.assertEqual(found.read(), "found")
        fd = reopen(directory)
        self.addCleanup(os.close, fd)
        self.assertEqual(os.readlink(f"/proc/self/fd/{fd}"), str(deep))
        with self.fails_with(errno.ESTALE):
            reopen(stale)
