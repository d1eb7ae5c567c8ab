"""The limits of docs/limits.md: input at each one works, and input past it is refused."""
import errno
import os

from harness import KIB, MIB, Case, Mounted, needs_root

FILE_SIZE_MAX = (1 << 63) - 1


class Files(Mounted):
    def test_link_target(self):
        self.file.symlink_to("t" * 4095)
        with self.fails_with(errno.ENAMETOOLONG):
            (self.mnt / "longer").symlink_to("t" * 4096)
        self.remount()
        self.assertEqual(os.readlink(self.file), "t" * 4095)

    def test_file_size(self):
        with self.opened(self.file, os.O_WRONLY | os.O_CREAT) as fd:
            os.pwrite(fd, b"x", FILE_SIZE_MAX - 1)
            with self.fails_with(errno.EFBIG, errno.EINVAL):
                os.pwrite(fd, b"y", FILE_SIZE_MAX)
        self.remount()
        with self.opened(self.file, os.O_RDONLY) as fd:
            self.assertEqual(os.fstat(fd).st_size, FILE_SIZE_MAX)
            self.assertEqual(os.pread(fd, 1, FILE_SIZE_MAX - 1), b"x")

    def test_extended_attribute(self):
        name = "user.".ljust(255, "n")
        os.setxattr(self.mnt, name, b"v" * 64 * KIB)
        with self.fails_with(errno.ERANGE):
            os.setxattr(self.mnt, name + "n", b"")
        with self.fails_with(errno.E2BIG):
            os.setxattr(self.mnt, name, b"w" * (64 * KIB + 1))
        self.remount()
        self.assert_bytes(os.getxattr(self.mnt, name), b"v" * 64 * KIB)

    def test_list_of_extended_attributes(self):
        names = [f"user.{i}".ljust(255, "n") for i in range(257)]
        for name in names[:-1]:
            os.setxattr(self.mnt, name, b"v")
        self.assertCountEqual(os.listxattr(self.mnt), names[:-1])
        digest = self.segfs("digest", self.mnt)
        os.setxattr(self.mnt, names[-1], b"last")
        with self.fails_with(errno.E2BIG):
            os.listxattr(self.mnt)
        self.assertEqual(os.getxattr(self.mnt, names[-1]), b"last")
        self.assertNotEqual(self.segfs("digest", self.mnt), digest)
        self.refused("undo", "--at", "0s", "-o", "mnt/copy", self.mnt, says="segfs export")

    def test_times(self):
        self.file.touch()
        os.utime(self.file, (-1 << 62, 1 << 62))
        self.remount()
        st = self.file.stat()
        self.assertEqual((st.st_atime, st.st_mtime), (-1 << 62, 1 << 62))

    @needs_root
    def test_owners_and_device_numbers(self):
        most, device = (1 << 32) - 2, os.makedev(4095, (1 << 20) - 1)
        os.mknod(self.file, 0o020600, device)
        os.chown(self.file, most, most)
        self.remount()
        st = self.file.stat()
        self.assertEqual((st.st_uid, st.st_gid, st.st_rdev), (most, most, device))

    def test_tree_deeper_than_a_path(self):
        name, before = "d" * 255, self.segfs("sync", self.mnt)
        digest = self.segfs("digest", self.mnt)
        fd = os.open(self.mnt, os.O_RDONLY)
        for _ in range(20):
            os.mkdir(name, dir_fd=fd)
            parent, fd = fd, os.open(name, os.O_RDONLY, dir_fd=fd)
            os.close(parent)
        os.close(fd)
        self.assertNotEqual(self.segfs("digest", self.mnt), digest)
        self.assertIn("/.../inode ", self.segfs("diff", self.mnt, before))
        self.refused("history", self.mnt.joinpath(*[name] * 40), says="too long")
        self.assertIn("too long; use 'segfs export", self.command(
            self.program, "undo", "--at", "0s", "-o", "copy", self.mnt / name, check=False).stderr)
        self.segfs("rollback", self.mnt, before)
        self.assertEqual(self.segfs("digest", self.mnt), digest)

    def test_links_followed_without_a_mount(self):
        (self.mnt / "0").write_text("end")
        for i in range(41):
            (self.mnt / str(i + 1)).symlink_to(str(i))
        self.assertEqual(self.segfs("cat", self.image, "40"), "end")
        self.refused("cat", self.image, "41", says="symbolic links")

    def test_links_of_a_file_that_gives_up_history(self):
        self.file.touch()
        for i in range(256):
            os.link(self.file, self.mnt / str(i))
        self.refused("nohistory", self.file, says="over 256 names")
        (self.mnt / "0").unlink()
        self.segfs("nohistory", self.file)


class Volumes(Case):
    def test_size(self):
        self.refused("mkfs", "--size", str(16 * MIB - 1), self.image, says="at least 16 MiB")
        self.refused("mkfs", "--size", "256T", "--segment-size", "1M", self.image,
                     says="larger segment size")
        self.refused("mkfs", "--size", "63G", "--segment-size", "4G", self.image, says="too small")
        self.mkfs("--segment-size", "4G", size="64G")
        self.assertEqual(self.info(self.image)["segment_size"], 1 << 32)

    @needs_root
    def test_largest_device(self):
        self.image = self.tmpfs("sparse", "size=16M") / "disk.img"
        self.mkfs("--segment-size", "4G", size=str((1 << 60) - 1))
        self.assertEqual(self.info(self.image)["segments_total"], (1 << 28) - 1)
        self.refused("volume", "grow", "--size", "1E", self.image, says="too large")

    def test_label(self):
        self.refused("mkfs", "--size", "16M", "--label", "é" * 32, self.image, status=2,
                     says="63 bytes")
        self.mkfs("--label", "x" * 63, size="16M")
        self.assertEqual(self.info(self.image)["label"], "x" * 63)

    def test_devices(self):
        names = [f"{i}.img" for i in range(17)]
        self.refused("mkfs", "--size", "16M", ",".join(names), says="at most 16")
        volume = ",".join(names[:-1])
        self.segfs("mkfs", "--size", "16M", volume)
        self.refused("volume", "add", "--size", "16M", volume, names[-1], says="at most 16")
        self.assertEqual(len(self.info(volume)["devices"]), 16)
        self.assertFalse((self.dir / names[-1]).exists())


class Arguments(Case):
    def setUp(self):
        super().setUp()
        self.mkfs(size="64M")

    def test_cache(self):
        self.refused("mount", "-o", "cache=65535", self.image, self.mnt, status=2, says="64.0 KiB")
        self.mount("-o", "cache=64K")

    def test_snapshot_name(self):
        self.refused("snapshot", "create", self.image, "s" * 256, status=2, says="1 to 255")
        self.segfs("snapshot", "create", self.image, "s" * 255)
        self.mount()
        self.assertTrue((self.mnt / ".segfs/snapshots" / ("s" * 255)).is_dir())

    def test_settings(self):
        for key, most, more, says in (("retention.all", "106580d", "293y", "292y"),
                                      ("retention.hourly", "100000", "100001", "100000"),
                                      ("retention.daily", "100000", "100001", "100000"),
                                      ("replication.sync", "1d", "86400001ms", "1d")):
            self.refused("config", self.image, f"{key}={more}", status=2, says=says)
            self.assertIn(f"{key}={most}\n", self.segfs("config", self.image, f"{key}={most}"))
        self.segfs("prune", self.image)

    def test_file_of_settings(self):
        text = "compression=zstd".rjust(64 * KIB)
        self.refused("config", "--file", "-", self.image, input=" " + text, says="64 KiB")
        self.assertIn("=zstd", self.segfs("config", "--file", "-", self.image, input=text))

    def test_key_file(self):
        """What follows the key is the lack of a volume."""
        serve = ("replicate", "serve", "none.img", "--listen", "127.0.0.1:0", "--key", "key")
        for size, says in ((4095, "none.img: No such file"), (4096, "not a key")):
            (self.dir / "key").write_text(("5" * 64).rjust(size))
            self.refused(*serve, says=says)

    def test_network_options(self):
        """A value that is taken leaves the missing address to complain of."""
        for action, option, taken, refused, says in (
                ("serve", "--max-connections", ("1", "256"), ("0", "257"), "1 to 256"),
                ("serve", "--timeout", ("0.1s", "1d"), ("0.09s", "86401s"), "0.1s to 1d"),
                ("serve", "--bwlimit", ("0", "1K"), ("1023",), "from 1K"),
                ("follow", "--name", ("n" * 63,), ("", "n" * 64), "1 to 63")):
            for value in taken + refused:
                self.refused("replicate", action, self.image, option, value, status=2,
                             says="is required" if value in taken else says)

    def test_pieces(self):
        put, piece = ("pieces", "put", self.image), "0" * 64
        self.refused(*put, "n" * 256, piece, input="", status=2, says="not a namespace")
        self.refused(*put, "n", piece, input="x" * (4 * MIB + 1), says="4 MiB")
        self.segfs(*put, "n" * 255, piece, input="x" * 4 * MIB)
        self.assertEqual(len(self.segfs("pieces", "get", self.image, "n" * 255, piece)), 4 * MIB)
