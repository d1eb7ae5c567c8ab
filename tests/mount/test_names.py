"""Directories, links and special files."""
import ctypes
import errno
import os
import socket
import stat
import struct

from harness import Mounted, libc, needs_root

AT_FDCWD = -100
NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4


def rename(old, new, flags):
    libc("renameat2", AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags)


def read_entries(fd, size):
    """One getdents64 call, as (name, cookie of the next entry)."""
    buffer = ctypes.create_string_buffer(size)
    used, offset, entries = libc("getdents64", fd, buffer, ctypes.c_size_t(size)), 0, []
    while offset < used:
        _, cookie, length = struct.unpack_from("QqH", buffer, offset)
        entries.append((buffer[offset + 19:offset + length].partition(b"\0")[0].decode(), cookie))
        offset += length
    return entries


class Names(Mounted):
    def test_any_bytes(self):
        names = {bytes([byte]) + b"x" for byte in range(1, 256) if byte != ord("/")}
        names |= {b"\xff" * 255, b"...", b" ", b"a@@b"}
        for name in names:
            (self.mnt / os.fsdecode(name)).write_bytes(name)
        with self.fails_with(errno.ENAMETOOLONG):
            (self.mnt / ("x" * 256)).touch()
        for _ in self.now_and_after_remount():
            self.assertEqual(set(os.listdir(bytes(self.mnt))), names)
            for name in names:
                self.assertEqual((self.mnt / os.fsdecode(name)).read_bytes(), name)

    def test_directories(self):
        (self.mnt / "a/b").mkdir(parents=True)
        (self.mnt / "c").mkdir(0o1750)
        with self.fails_with(errno.ENOTEMPTY):
            (self.mnt / "a").rmdir()
        with self.fails_with(errno.ENOTEMPTY):
            (self.mnt / "c").rename(self.mnt / "a")
        (self.mnt / "a/b").rename(self.mnt / "c/b")
        for _ in self.now_and_after_remount():
            links = [(self.mnt / name).stat().st_nlink for name in (".", "a", "c", "c/b")]
            self.assertEqual(links, [4, 2, 3, 2])
            self.assertEqual((self.mnt / "c").stat().st_mode, stat.S_IFDIR | 0o1750)

    def test_links(self):
        self.file.write_text("shared")
        os.link(self.file, self.mnt / "second")
        os.link(self.file, self.mnt / "third")
        self.file.unlink()
        os.symlink("t" * 4095, self.mnt / "long")
        os.symlink("second", self.mnt / "short")
        for _ in self.now_and_after_remount():
            self.assertTrue((self.mnt / "second").samefile(self.mnt / "third"))
            self.assertEqual((self.mnt / "third").stat().st_nlink, 2)
            self.assertEqual((self.mnt / "short").read_text(), "shared")
            self.assertEqual(os.readlink(self.mnt / "long"), "t" * 4095)
            st = (self.mnt / "long").lstat()
            self.assertEqual((st.st_size, st.st_mode), (4095, stat.S_IFLNK | 0o777))

    @needs_root
    def test_special_files(self):
        os.mkfifo(self.mnt / "fifo")
        with socket.socket(socket.AF_UNIX) as server:
            server.bind(str(self.mnt / "socket"))
        os.mknod(self.mnt / "zero", stat.S_IFCHR | 0o644, os.stat("/dev/zero").st_rdev)
        os.mknod(self.mnt / "block", stat.S_IFBLK, os.makedev(4095, 1048575))
        for _ in self.now_and_after_remount():
            self.assertTrue((self.mnt / "fifo").is_fifo())
            self.assertTrue((self.mnt / "socket").is_socket())
            self.assertTrue((self.mnt / "block").is_block_device())
            self.assertEqual((self.mnt / "block").stat().st_rdev, os.makedev(4095, 1048575))
            with open(self.mnt / "zero", "rb") as device:
                self.assertEqual(device.read(3), bytes(3))

    def test_rename(self):
        a, b, c, directory = (self.mnt / name for name in ("a", "b", "c", "dir"))
        a.write_text("a")
        b.write_text("b")
        (directory / "sub").mkdir(parents=True)
        with self.fails_with(errno.EEXIST):
            rename(a, b, NOREPLACE)
        with self.fails_with(errno.EINVAL, errno.EPERM):
            rename(a, c, WHITEOUT)
        rename(a, c, NOREPLACE)
        with self.opened(b, os.O_RDONLY) as replaced:
            rename(c, b, 0)
            os.posix_fadvise(replaced, 0, 0, os.POSIX_FADV_DONTNEED)
            self.assertEqual(os.read(replaced, 9), b"b")
        rename(b, directory / "sub", EXCHANGE)
        for _ in self.now_and_after_remount():
            self.assertEqual(sorted(os.listdir(self.mnt)), ["b", "dir"])
            self.assertEqual((b.is_dir(), (directory / "sub").read_text()), (True, "a"))
            self.assertEqual((self.mnt.stat().st_nlink, directory.stat().st_nlink), (4, 2))

    def test_cookies_survive_changes_and_remounts(self):
        kept = {f"kept{i}" for i in range(300)}
        for name in kept | {f"doomed{i}" for i in range(300)}:
            (self.mnt / name).touch()
        seen, cookie = [], 0
        for step in range(1000):
            with self.opened(self.mnt, os.O_RDONLY) as fd:
                os.lseek(fd, cookie, os.SEEK_SET)
                entries = read_entries(fd, 1024)
            if not entries:
                break
            cookie = entries[-1][1]
            for name, _ in entries:
                seen.append(name)
                if name.startswith("doomed"):
                    (self.mnt / name).unlink()
            (self.mnt / f"new{step}").touch()
            self.assertIn(f"new{step}", os.listdir(self.mnt))
            if step == 5:
                self.remount()
        self.assertEqual(len(seen), len(set(seen)))
        self.assertLessEqual(kept | {".", ".."}, set(seen))

    def test_listing_leaks_no_holds(self):
        """A hold too many would keep a deleted inode until the next mount."""
        for i in range(500):
            (self.mnt / f"{i:0{i % 200 + 1}}").touch()
        self.remount()
        for _ in range(2):
            with self.opened(self.mnt, os.O_RDONLY) as fd:
                while entries := read_entries(fd, 512):
                    os.lstat(self.mnt / entries[-1][0])
        for path in self.mnt.iterdir():
            path.unlink()
        self.wait_until(lambda: self.info(self.mnt)["inodes"] == 1)
