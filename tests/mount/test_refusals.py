"""Bad input gets one clear line, and changes nothing."""
import fcntl
import os
import shlex
import shutil
import struct
import subprocess
from pathlib import Path

from harness import MIB, NOBODY, TIMEOUT, Case, Mounted, needs_root, noise

HEADER_MAGIC, HEADER_SIZE = b"SEGFSHDR", 4096


class Refusals(Case):
    def refused_by_all(self, volume, says):
        with self.unchanged(volume):
            self.refused("mount", volume, self.mnt, says=says)
            self.refused("mount", "-f", "-o", "ro", volume, self.mnt, says=says)
            for name in ("sync", "info", "digest"):
                self.refused(name, volume, says=says)
        self.assertEqual(self.own_mounts(), [])

    def test_bad_usage(self):
        self.mkfs(size="16M")
        cases = [
            ([], "no command"),
            (["frobnicate\x1b"], r"unknown command 'frobnicate\\x1b'"),
            (["--frob"], "unknown option"),
            (["sync"], "usage: segfs sync"),
            (["sync", "a", "b"], "unexpected argument 'b'"),
            (["info", "--frob", self.image], "unknown option '--frob'"),
            (["info", "-x", self.image], "unknown option '-x'"),
            (["digest", self.image, "--at"], "needs a value"),
            (["mount", self.image], "usage: segfs mount"),
            (["mount", "-o", "ro,frob", self.image, self.mnt], "mount option 'frob'"),
            (["mount", "-o", "cache=1", self.image, self.mnt], "at least"),
            (["mount", "-o", "cache=lots", self.image, self.mnt], "cache=lots"),
            (["mount", "-o", "rw,at=0x1", self.image, self.mnt], "read-write"),
        ]
        cases += [(["mount", "--at", text, self.image, self.mnt], "not a TID")
                  for text in ("", "0x", "0xg", "-0x1", "0x1 ", "0x" + "1" * 17)]
        with self.unchanged(self.image):
            for args, says in cases:
                self.refused(*args, says=says, status=2)

    def test_bad_mkfs_leaves_no_file(self):
        for size in ("", "0", "-1G", "1X", "1.G", "1e9", "nan", "8E", "9" * 30):
            self.refused("mkfs", "--size", size, self.image, says="not a size", status=2)
        for option, value, says in (("--segment-size", "3M", "power of two"),
                                    ("--segment-size", "512K", "segment size"),
                                    ("--segment-size", "8G", "segment size"),
                                    ("--segment-size", "0", "not a size"),
                                    ("--compress", "gzip", "none, lz4 or zstd"),
                                    ("--label", "x" * 64, "label")):
            self.refused("mkfs", "--size", "1G", option, value, self.image, says=says, status=2)
        self.refused("mkfs", "--size", "1M", self.image, says="small")
        self.refused("mkfs", "--size", "64M", "--segment-size", "64M", self.image, says="small")
        self.refused("mkfs", self.image, says="--size")
        limited = self.command("prlimit", f"--fsize={MIB}", self.program, "mkfs", "--size", "1G",
                               self.image, check=False)
        self.assertEqual((limited.returncode, limited.stderr.count("\n")), (1, 1))
        self.assertFalse(self.image.exists())

    def test_wrong_kind_of_path(self):
        self.mkfs(size="16M")
        os.mkfifo(self.dir / "fifo")
        with self.unchanged(self.image):
            self.refused("mount", self.image, "missing", says="missing: No such file")
            self.refused("mount", self.image, self.image, says="Not a directory")
            self.refused("umount", self.image, says="not a segfs mount point")
        self.refused("mount", "missing", self.mnt, says="missing: No such file")
        self.refused("info", "missing", says="missing: No such file")
        self.refused("info", self.mnt, says="neither a segfs mount point")
        self.refused("umount", self.mnt, says="not a segfs mount point")
        self.refused("mkfs", "--size", "1G", "missing/disk.img", says="No such file")
        for path in ("fifo", "past"):
            self.refused("mkfs", path, says="neither an image file nor a block device")
            self.refused("mount", path, self.mnt, says="neither an image file nor a block device")

    def test_not_a_volume(self):
        for contents in (b"", b"a note\n", bytes(20 * MIB), noise(20 * MIB)):
            self.image.write_bytes(contents)
            self.refused_by_all(self.image, "not a segfs volume")

    def test_remains_under_another_filesystem(self):
        self.mkfs("--segment-size", "1M", size="64M")
        self.mount()
        (self.mnt / "file").write_bytes(noise(30 * MIB))
        self.umount()
        self.command("mkfs.ext4", "-qF", "-E", "nodiscard", self.image)
        self.assertIn(HEADER_MAGIC, self.image.read_bytes())
        self.refused_by_all(self.image, "not a segfs volume; it holds ext4")

    def test_newer_format(self):
        self.mkfs(size="16M")
        data = bytearray(self.image.read_bytes())
        for offset in range(0, len(data), HEADER_SIZE):
            if data.startswith(HEADER_MAGIC, offset):
                struct.pack_into("<I", data, offset + len(HEADER_MAGIC), 99)
        self.image.write_bytes(data)
        self.refused_by_all(self.image, "newer")
        self.refused("mkfs", self.image, says="already holds a segfs volume")

    def test_mkfs_spares_a_volume_that_was_made_while_it_waited(self):
        self.mkfs(size="16M")
        volume = self.image.read_bytes()
        with open(self.image, "w+b") as image:
            # A reader's lock, for which mkfs waits a while with the image open.
            fcntl.lockf(image, fcntl.LOCK_SH, 1, 2)
            late = self.start(self.program, "mkfs", "--size", "16M", self.image,
                              stderr=subprocess.PIPE)
            self.wait_until(lambda: "nanosleep" in Path(f"/proc/{late.pid}/wchan").read_text()
                            or late.poll() is not None)
            image.write(volume)
        self.assertRegex(late.communicate(timeout=TIMEOUT)[1], "already holds a segfs|in use")
        self.assert_bytes(self.image.read_bytes(), volume)

    def test_truncated_image(self):
        self.mkfs(size="32M")
        for size in (32 * MIB - 1, 5 * MIB):
            os.truncate(self.image, size)
            self.refused_by_all(self.image, "truncated")

    def test_tid_that_does_not_exist(self):
        self.mkfs(size="16M")
        info = self.info(self.image)
        nearest = {"0x0": info["first_tid"], "0x1": info["first_tid"],
                   hex(int(info["tid"], 16) + 1): info["tid"], "0x" + "f" * 16: info["tid"]}
        with self.unchanged(self.image):
            for tid, says in nearest.items():
                self.refused("mount", "--at", tid, self.image, self.past, says=says)
                self.refused("digest", "--at", tid, self.image, says=says)
        self.assertEqual(self.own_mounts(), [])

    def test_mkfs_over_something(self):
        self.mkfs(size="16M")
        ext4, swap, table = (self.blank(name, 16 * MIB) for name in ("ext4", "swap", "table"))
        self.command("mkfs.ext4", "-q", ext4)
        self.command("mkswap", swap)
        with open(table, "r+b") as file:
            file.write(struct.pack("<446x4xB3xII48x2s", 0x83, 2048, 4096, b"\x55\xaa"))
        for path, says in ((self.image, "a segfs volume"), (ext4, "ext4"), (swap, "swap"),
                           (table, "a dos partition table")):
            with self.unchanged(path):
                self.refused("mkfs", path, says=f"holds {says}.*--force")
                self.refused("mkfs", "--size", "32M", path, says=f"holds {says}.*--force")
                self.refused("mkfs", "--force", "--segment-size", "4M", path, says="small")

    def test_volume_in_use(self):
        self.mkfs()
        self.mount()
        (self.mnt / "file").write_text("mine")
        os.link(self.image, self.dir / "alias")
        for name in (self.image, "alias"):
            self.refused("mount", name, self.past, says=f"already mounted read-write on {self.mnt}")
            self.refused("mkfs", "--force", "--size", "1G", name, says="in use")
        self.umount()
        self.mount("-o", "ro")
        self.refused("mkfs", "--force", self.image, says="in use")
        self.assertEqual((self.mnt / "file").read_text(), "mine")

    def test_volume_in_use_under_a_new_name(self):
        self.mkfs()
        self.mount()
        moved = self.image.rename(self.dir / "moved")
        self.refused("mount", moved, self.past, says="in use")
        (self.mnt / "file").write_text("unsynced")
        self.assertEqual(self.segfs("sync", moved), self.info(self.mnt)["tid"])
        self.refused("digest", self.mnt, says="cannot be reached")

    @needs_root
    def test_device_that_the_kernel_has_mounted(self):
        backing = self.blank("backing", 32 * MIB)
        self.command("mkfs.ext4", "-q", backing)
        device = self.loop_device(backing)
        self.command("mount", "-o", "ro", device, self.mnt)
        with self.unchanged(device):
            self.refused("mkfs", "--force", device, says="in use")
            self.refused("mkfs", "--force", backing, says="in use")
            self.refused("mkfs", "--force", "--size", "16M", device, says="leave out --size")


class Advice(Mounted):
    """A new user's mistakes, and what each is told to do."""

    def advised(self, cases, status):
        for line, says in cases.items():
            with self.subTest(line):
                self.refused(*shlex.split(line), says=says, status=status)

    def test_misspelt_commands(self):
        guesses = {"unmount": "umount", "snapshots": "snapshot", "histroy": "history",
                   "rolback": "rollback", "scrab": "scrub", "MKFS": "mkfs", "restore": "undo",
                   "serve": "replicate serve", "version": "--version"}
        self.advised({typed: f"try 'segfs {meant}'" for typed, meant in guesses.items()}, 2)
        self.advised({"''": "command ''; see", "frob": "command 'frob'; see",
                      "--json info mnt": "the command comes first"}, 2)

    def test_bad_usage(self):
        self.advised({
            "rollback mnt": "too few arguments; usage: segfs rollback .*FS WHEN",
            "undo mnt/file 10m": "argument '10m'; usage: segfs undo .--at WHEN",
            "digest --at 2 hours ago mnt": "put quotes around",
            "rollback mnt 2026-12-21 14:05": "'14:05'; put quotes around",
            "mkfs -size 1G new.img": "write '--size'",
            "mkfs --s 1G new.img": "ambiguous",
            "info --json=yes mnt": "'--json' takes no value",
            "digest --at=1s -xy mnt": "unknown option '-x'",
            "mount -o cache disk.img past": "cache=1G",
            "mount -o compress=zstd disk.img past": "segfs config",
            "mount -o 'ro, nodev' disk.img past": "no spaces",
            "config compression=zstd mnt": "name the filesystem before",
            "diff mnt 0s --path ''": "leave it out",
            "volume grow mnt 1G": "write '--size 1G'",
            "replicate serve mnt --max-connections -18446744073709551615": "from 1 to 256",
        }, 2)

    def test_wrong_kind_of_thing(self):
        (self.mnt / "dir").mkdir()
        self.advised({
            "mount past disk.img": "past: .* a directory; the volume comes first",
            "import past disk.img": "past: .* a directory; the volume comes first",
            "mount -r disk.img nowhere": "mkdir",
            "umount disk.img": f"mounted on {self.mnt}, so name that",
            "umount mnt/dir": f"lies under {self.mnt}, so name that",
            "umount past": "findmnt",
            "sync mnt/dir": f"lies under {self.mnt}, so name that",
            "rollback before mnt": "before: .*a mount point or a volume goes here",
            "history disk.img": "give a path under its mount point",
            "replicate status --forget nobody mnt": "see 'segfs replicate status'",
            "mkfs --size 1E --segment-size 4G new.img": "under 1 EiB",
            "info disk.img/": "no slash",
            "info ''": "^segfs: '': .*an argument is empty",
            "digest --at yesterday mnt": r"an age \(1d\)",
        }, 1)
        self.advised({"fsck mnt/": f"its volume is {self.image}"}, 8)

    def test_ambiguous_retention_is_not_guessed(self):
        before = self.segfs("config", self.mnt)
        self.advised({"config mnt retention.all=6M": "write min or mo",
                      "config mnt 'retention.all = \"6 M\"'": "write min or mo",
                      "config mnt retention.all=1,000d": "the comma"}, 2)
        self.assertEqual(self.segfs("config", self.mnt), before)
        for text, means in (("6MO", "180d"), ("6Min", "6m"), ("6m", "6m"), ("1,5d", "36h")):
            self.assertIn(f"all={means}\n", self.segfs("config", self.mnt, f"retention.all={text}"))

    def test_helpers(self):
        for line, status, says in (("mount.segfs past disk.img", 32, "the volume comes first"),
                                   ("umount.segfs -l past", 32, "not a mount point"),
                                   ("fsck.segfs -a mnt", 8, "its volume is"),
                                   ("mkfs.segfs", 2, "too few arguments")):
            done = self.command(*line.split(), executable=self.program, check=False)
            self.assertEqual(done.returncode, status, line)
            self.assertIn(says, done.stderr)

    @needs_root
    def test_another_user(self):
        program, self.program = self.program, shutil.copy(self.program, self.dir)
        self.addCleanup(setattr, self, "program", program)
        self.refused("digest", self.image, user=NOBODY, says="as a user who has access")
        self.refused("umount", self.mnt, user=NOBODY, says="as root, or as the user who mounted")
