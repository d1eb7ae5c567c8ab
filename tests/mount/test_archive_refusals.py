"""An import that fails, however late, leaves the filesystem as it was."""
import bz2
import gzip
import lzma
import os
import shutil
import signal
import struct
import subprocess
import tarfile
import zlib

from archive_case import Archives, folder, link, member, symlink, tar_of
from harness import ALICE, KIB, MIB, TIMEOUT, needs_root, noise

BLOCK = 512
CONTENTS = noise(700)
WHOLE = tar_of(member("kept", b"new"), member("é", CONTENTS))
# Two headers, the first file's block, pax records and their header, and two blocks of contents.
END = 7 * BLOCK


def lzip(data):
    stream = lzma.compress(data, lzma.FORMAT_RAW, filters=[
        {"id": lzma.FILTER_LZMA1, "dict_size": 1 << 16}])
    return b"LZIP\x01\x10" + stream + struct.pack("<IQQ", zlib.crc32(data), len(data),
                                                  len(stream) + 26)


def compress(data):
    """As compress(1), with only literals. The codes widen as the table would grow."""
    number = bits = 0
    for i, byte in enumerate(data):
        number |= byte << bits
        bits += (256 + i).bit_length()
    return b"\x1f\x9d\x90" + number.to_bytes((bits + 7) // 8, "little")


class Refusals(Archives):
    def setUp(self):
        super().setUp()
        self.put(tar_of(member("secret", b"secret"), member("in/kept", b"old"),
                        member("in/full/file"), symlink("in/up", "..")))
        self.before = self.export()

    def assert_as_it_was(self):
        self.assert_bytes(self.export(), self.before)
        self.assert_clean()

    def refuse(self, data, says):
        self.tar.write_bytes(data)
        self.refused("import", self.image, self.tar, "in", says=f"{says}.*nothing was imported")

    def refuse_members(self, *members, says):
        self.refuse(tar_of(member("kept", b"new"), *members), says)

    def test_members_that_climb_out(self):
        for name in ("../secret", "/secret", "a/../../secret", "..", "./" * 99 + "../secret"):
            self.refuse_members(member(name), says="refused: a path that is absolute or has")
        for members in ([member("up/secret")], [folder("up/new")], [link("up/new", "kept")],
                        [symlink("a", "/"), member("a/secret")],
                        [folder("a"), symlink("a", ".."), member("a/secret")],
                        [link("a", "up"), member("a/secret")]):
            self.refuse_members(*members, says="refused: a path through a symbolic link")
        for target in ("../secret", "/secret", "up/secret"):
            self.refuse_members(link("a", target), says="a: refused: a hard link by")
        self.assert_as_it_was()

    def test_members_that_cannot_be(self):
        def with_record(key, value):
            return member("a", pax_headers={key: value})

        for bad, says in (
                (link("a", "none"), "missing"), (link("a", ""), "directory"),
                (link("a", "full"), "directory"), (link("a", "kept", b"other"), "of its own"),
                (member("full"), "not empty"), (member("."), "no name"),
                (member("kept/a"), "Not a directory"), (member("\x1b" * 256), "too long"),
                (symlink("a", ""), "to nothing"), (symlink("a", "b" * 4096), "too long"),
                (member("a", uid=1 << 32), "out of range"), (member("a", type=b"M"), "volume"),
                (member("a", type=tarfile.BLKTYPE, devmajor=4096), "out of range"),
                (with_record("path", "a\0b"), "malformed"),
                (with_record("mtime", "soon"), "malformed"),
                (with_record("SCHILY.xattr." + "n" * 256, ""), "255 bytes"),
                (with_record("SCHILY.xattr.user.a", "v" * 65537), "over 64 KiB"),
                (with_record("SCHILY.acl.access", "user::rwq"), "malformed"),
                (with_record("SCHILY.acl.access", "user::rw-"), "not valid"),
                (with_record("SCHILY.acl.access", "u:no-such-one:r"), "no-such-one.*unknown")):
            self.refuse_members(bad, says=says)
        self.assert_as_it_was()

    def test_an_archive_cut_anywhere(self):
        self.assertEqual(WHOLE[END - 2 * BLOCK:].rstrip(b"\0"), CONTENTS)
        for length in (*range(256, END + 2 * BLOCK, 256), len(WHOLE) - 1):
            self.refuse(WHOLE[:length], "truncated")
        self.refuse(b"", "empty")
        self.refuse(gzip.compress(WHOLE[:END]), "truncated")
        self.assert_as_it_was()
        self.put(WHOLE[:END + 2 * BLOCK], "in")
        self.assertEqual(self.cat("in/é"), CONTENTS)

    def test_a_damaged_archive(self):
        def changed(offset, new):
            return WHOLE[:offset] + new + WHOLE[offset + len(new):]

        self.refuse(changed(2 * BLOCK + 3, b"?"), "damaged")
        self.refuse(changed(3 * BLOCK, b"99"), "damaged")
        self.refuse(changed(2 * BLOCK, bytes(2 * BLOCK)), "follows the archive's end mark")
        self.refuse(WHOLE + WHOLE, "several archives")
        self.refuse(noise(5000), "not a tar archive")
        self.refuse(gzip.compress(WHOLE) + b"junk", "damaged")
        # Only the CRC tells of this one.
        self.refuse(gzip.compress(WHOLE, 0).replace(CONTENTS, CONTENTS[::-1]), "damaged")
        self.assert_as_it_was()

    def compressors(self):
        def program(name):
            if not shutil.which(name):
                self.skipTest(f"needs {name}")
            return lambda data: self.raw(name, "-c", input=data)

        return {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress,
                "lzma": lambda data: lzma.compress(data, lzma.FORMAT_ALONE), "lzip": lzip,
                "zstd": program("zstd"), "lz4": program("lz4")}

    def test_compressed_archives_must_be_whole(self):
        # The trailer comes long after the last member.
        padded = WHOLE + bytes(MIB)
        packed = {name: pack(padded) for name, pack in self.compressors().items()}
        for name, data in packed.items():
            with self.subTest(name):
                for cut in (1, 4, 8, len(data) // 2):
                    self.refuse(data[:-cut], "truncated")
        self.assert_as_it_was()
        packed["compress"] = compress(WHOLE)
        packed["two streams"] = gzip.compress(WHOLE[:999]) + gzip.compress(WHOLE[999:]) + bytes(99)
        for name, data in packed.items():
            self.raw(self.program, "import", self.image, "-", name, input=data)
            self.assertEqual(self.cat(f"{name}/é"), CONTENTS)

    def test_a_full_volume(self):
        self.mkfs("--force", size="16M")
        tid = self.put(tar_of(member("in/kept", b"old")))
        self.put(tar_of(member("in/kept", b"newer")))
        self.before = self.export()
        self.tar.write_bytes(tar_of(member("kept"), member("large", noise(17 * MIB))))
        for strict, ending in (("yes", "was imported$"), ("no", "history was pruned")):
            self.assertEqual(self.cat("--at", tid, "in/kept"), b"old")
            self.segfs("config", self.image, f"retention.strict={strict}")
            self.refused("import", self.image, self.tar, "in",
                         says=f"large: No space left.*grow.*{ending}")
            self.assert_as_it_was()
        self.put(tar_of(member("fits", noise(4 * MIB))))

    def test_files_without_history_come_back_too(self):
        self.mount()
        self.segfs("nohistory", self.mnt / "in")
        self.umount()
        self.refuse_members(member("full/file", b"new"), member("../out"), says="refused")
        self.assert_as_it_was()

    def test_stopped_or_killed_midway(self):
        data = tar_of(member("kept", b"new"), member("large", noise(6 * MIB)))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
            process = self.start(
                self.program, "import", self.image, "-", "in", stdin=subprocess.PIPE,
                stderr=subprocess.PIPE,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
            # Once this returns, all but a pipeful has been taken in.
            process.stdin.buffer.write(data[:-100 * KIB])
            process.stdin.flush()
            process.send_signal(number)
            process.wait(TIMEOUT)
            self.assertEqual((process.returncode, process.stderr.read()),
                             (-number, "") if number == signal.SIGKILL else
                             (1, "segfs: standard input: stopped; nothing was imported\n"))
            self.assert_as_it_was()
        self.put(tar_of())
        self.assert_as_it_was()

    @needs_root
    def test_a_directory_that_cannot_be_read_whole(self):
        self.program = shutil.copy(self.program, self.dir)
        os.chown(self.image, ALICE, ALICE)
        (self.past / "kept").write_text("new")
        (self.past / "sub").mkdir()
        (self.past / "sub" / "file").write_text("file")
        for name, mode in (("sub", 0o700), ("sub", 0o744), ("sub/file", 0o600)):
            (self.past / name).chmod(mode)
            self.refused("import", self.image, self.past, "in", user=ALICE,
                         says=f": {name}.*Permission denied; nothing was imported")
            (self.past / name).chmod(0o755)
        self.refused("import", self.image, "none", says="none: No such file")
        self.assert_as_it_was()

    def test_a_slave(self):
        self.raw(self.program, "receive", "copy.img",
                 input=self.raw(self.program, "send", self.image))
        self.refused("import", "copy.img", self.tar, says="slave; import into its master")
        self.assertEqual(self.segfs("cat", "copy.img", "secret"), "secret")
