"""ls, cat, import and export: round trips against GNU tar, Python's tarfile and a mount."""
import json
import os
import signal
import socket
import stat
import struct
import subprocess
import tarfile

from archive_case import Archives, folder, link, member, symlink, tar_of
from harness import ALICE, BOB, GIB, KIB, MIB, STAFF, TIMEOUT, describe, needs_root, noise

ACCESS = "system.posix_acl_access"
EVERYTHING = ("--xattrs", "--xattrs-include=*", "--acls", "--numeric-owner", "-p")
ODD_NAMES = [os.fsdecode(name) for name in (
    b"\xff\xfe", b"new\nline", b"\x1b[2J", b"back\\slash", "café".encode(), "cafe\u0301".encode(),
    b"\xed\xa0\xbd\xed\xb8\x80", b"-rf", b" ", b"._fork", b"x" * 255, "é".encode() * 127)]
LOCALES = ("C", "C.UTF-8")


def acl(*entries):
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", tag, bits, who % (1 << 32))
                                           for tag, bits, who in entries)


@needs_root
class RoundTrips(Archives):
    def untar(self, data, name):
        (self.dir / name).mkdir()
        self.raw("tar", "-x", *EVERYTHING, "-C", name, input=data)
        return self.dir / name

    def make_tree(self, plain=False):
        """A plain one has only what every format holds."""
        top = self.tmpfs("source", "mode=751")
        (top / "dir" / "empty").mkdir(parents=True)
        for size in (0, 1, 511, 512, 128 * KIB, MIB + 1):
            (top / "dir" / str(size)).write_bytes(noise(size))
        for name, mode in (("setuid", 0o4755), ("setgid", 0o2711), ("nothing", 0)):
            (top / name).write_text(name)
            os.chown(top / name, ALICE, STAFF)
            (top / name).chmod(mode)
        for name, kind in (("fifo", stat.S_IFIFO), ("char", stat.S_IFCHR), ("disk", stat.S_IFBLK)):
            os.mknod(top / name, kind | 0o640, os.makedev(259, 70000))
        (top / "nowhere").symlink_to("/../no/where")
        os.link(top / "setuid", top / "dir" / "again")
        (top / "shared").mkdir()
        (top / "shared" / "mine").mkdir()
        os.chown(top / "shared", BOB, STAFF)
        (top / "shared").chmod(0o3775)
        if not plain:
            self.add_oddities(top)
        (top / "dir").chmod(0o555)
        times = [1600000000 * 10**9] if plain else [
            1600000000123456789, -500000000, -1500000001, 0, (1 << 34) * 10**9 + 1, -10**9]
        for i, path in enumerate([top, *sorted(top.rglob("*"))]):
            os.utime(path, ns=(10**9, times[i % len(times)]), follow_symlinks=False)
        return top

    def add_oddities(self, top):
        for i, name in enumerate(ODD_NAMES):
            (top / name).write_text(str(i))
            (top / f"symlink{i}").symlink_to(name)
            os.link(top / name, top / "dir" / f"link{i}")
        (top / "far").symlink_to("a/" * 2047 + "b")
        os.link(top / "far", top / "far too", follow_symlinks=False)
        os.chown(top / "far", 4000000000, 3000000, follow_symlinks=False)
        for name, value in ((b"user.empty", b""), (b"user.bytes", bytes(range(256))),
                            (b"user.a b=c%3D%20\xff\n", b"\n30 path=x\n"),
                            (b"trusted.large", noise(64 * KIB))):
            os.setxattr(top / "setgid", name, value)
        os.setxattr(top / "nowhere", "trusted.link", b"1", follow_symlinks=False)
        os.setxattr(top, "user.top", b"1")
        self.command("setcap", "cap_net_raw=ep", top / "nothing")
        self.command("setfacl", "-m", f"u:{ALICE}:rw,g:4000000000:r,g::-,m:rx", top / "dir" / "1")
        # What is already in it has not inherited this, and must not.
        (top / "shared" / "older").touch()
        self.command("setfacl", "-dm", f"u:{BOB}:rwx", top / "shared")
        (top / "shared" / "newer").mkdir()

    def assert_holds(self, path, expected):
        self.assert_clean()
        self.mount()
        self.assertEqual(describe(self.mnt / path), expected)
        self.umount()

    def test_a_directory_goes_in_and_comes_out_through_gnu_tar(self):
        top = self.make_tree()
        back = self.tmpfs("back", "mode=755")
        for locale in LOCALES:
            self.env["LC_ALL"] = locale
            self.segfs("import", self.image, top, locale)
            self.assert_holds(locale, describe(top))
            self.assertEqual(describe(self.untar(self.export(locale), back / locale)),
                             describe(top))

    def test_gnu_tar_makes_a_pax_archive(self):
        top = self.make_tree()
        # With only --acls, the ACLs come as text alone.
        for locale, more in zip(LOCALES, ([], ["--xattrs-exclude=system.*"])):
            self.env["LC_ALL"] = locale
            self.put(self.raw("tar", "-c", "--format=pax", *EVERYTHING, *more, "-C", top, "."),
                     locale)
            self.assert_holds(locale, describe(top))

    def test_older_formats(self):
        top = self.make_tree(plain=True)
        for kind in ("ustar", "gnu", "oldgnu"):
            self.put(self.raw("tar", "-c", f"--format={kind}", "-C", top, "."), kind)
            self.assert_holds(kind, describe(top))

    def test_what_a_mount_made_survives_export_and_import(self):
        top = self.make_tree()
        self.mount()
        self.command("cp", "-a", f"{top}/.", self.mnt)
        first, digest = self.export(), self.segfs("digest", self.mnt)
        self.umount()
        self.mkfs("--force", size="64M")
        self.put(first)
        self.assertEqual(self.segfs("digest", self.image), digest)
        self.assert_bytes(self.export(), first)

    def test_python_reads_the_export(self):
        top = self.make_tree()
        self.segfs("import", self.image, top)
        archive = self.exported()
        self.assertEqual({os.path.normpath(name) for name in archive.getnames()},
                         set(describe(top)))
        for info in archive:
            st = (top / info.name).lstat()
            self.assertEqual((info.mode, info.uid, info.gid),
                             (stat.S_IMODE(st.st_mode), st.st_uid, st.st_gid))
            self.assertAlmostEqual(info.mtime, st.st_mtime, delta=1e-5)
            if stat.S_ISREG(st.st_mode):
                self.assert_bytes(archive.extractfile(info).read(), (top / info.name).read_bytes())
            elif info.issym():
                self.assertEqual(info.linkname, os.readlink(top / info.name))

    def test_holes(self):
        top = self.tmpfs("source", "mode=755")
        layouts = {"all": (MIB, []), "first": (MIB, [MIB - 3]), "last": (MIB + 7, [0]),
                   "many": (4 * MIB, range(5, 4 * MIB, 64 * KIB)),
                   "long" * 60: (MIB, [9]),
                   "é" * 100: (1 << 50, [0, 9 * GIB + 1, (1 << 50) - 3])}
        for name, (size, offsets) in layouts.items():
            with self.opened(top / name, os.O_WRONLY | os.O_CREAT) as fd:
                os.ftruncate(fd, size)
                for offset in offsets:
                    os.pwrite(fd, b"abc", offset)

        def check(place):
            for name, (size, offsets) in layouts.items():
                with self.opened(place / name, os.O_RDONLY) as fd:
                    self.assertEqual(os.fstat(fd).st_size, size)
                    self.assertLessEqual(os.fstat(fd).st_blocks, 16 * len(offsets))
                    self.assertEqual([os.pread(fd, 4, at).rstrip(b"\0") for at in offsets],
                                     [b"abc"] * len(offsets))

        self.segfs("import", self.image, top, "directory")
        for version in ("0.0", "0.1", "1.0", "gnu"):
            how = ["-Hgnu"] if version == "gnu" else ["-Hpax", f"--sparse-version={version}"]
            self.put(self.raw("tar", "-cS", *how, "-C", top, "."), version)
        self.mount()
        # Here the runs begin and end at any byte.
        for name, (size, offsets) in layouts.items():
            with self.opened(self.mnt / name, os.O_WRONLY | os.O_CREAT) as fd:
                os.ftruncate(fd, size)
                for offset in offsets:
                    os.pwrite(fd, b"abc", offset)
        self.umount()
        archive = self.export()
        self.put(archive, "again")
        self.mount()
        back = self.untar(archive, self.tmpfs("back", "mode=755") / "tree")
        for top in (self.mnt, self.mnt / "again", back):
            for name in (".", "directory", "0.0", "0.1", "1.0", "gnu"):
                check(top / name)
        self.assertEqual(self.exported("last").extractfile("last").read(),
                         b"abc".ljust(MIB + 7, b"\0"))


class Members(Archives):
    def test_python_makes_the_archive(self):
        members = [member(f"{name}/{name}", b"data", mtime=-86400) for name in ODD_NAMES]
        members += [symlink(f"link{i}", name) for i, name in enumerate(ODD_NAMES)]
        for kind in (tarfile.GNU_FORMAT, tarfile.PAX_FORMAT):
            for locale in LOCALES:
                self.env["LC_ALL"] = locale
                self.put(tar_of(*members, format=kind), f"{kind}{locale}")
                found = {(info.name, info.linkname, info.mtime)
                         for info in self.exported(f"{kind}{locale}") if not info.isdir()}
                self.assertEqual(found, {(f"./{info.name}", info.linkname, info.mtime)
                                         for info, _ in members})

    def test_only_names_that_are_not_utf8_are_marked_binary(self):
        self.put(tar_of(member("é"), member("\udcff")))
        self.assertEqual([info.pax_headers.get("hdrcharset") for info in self.exported()],
                         [None, None, "BINARY"])

    def test_global_records_and_those_of_other_archivers(self):
        text = f"user::rw-\nuser:root:r--  #effective:r--\ngroup::---\ng:far:rwx:{STAFF}\no::r\n"
        self.put(tar_of(
            member("own", uid=1, pax_headers={"uid": "7", "mtime": "-0.25"}),
            member("bsd", pax_headers={"LIBARCHIVE.xattr.user.a%20b": "aGk",
                                       "SCHILY.xattr.user.a%20b": "hi"}),
            member("old", pax_headers={"LIBARCHIVE.xattr.user.a%20b": "aGk"}),
            member("acl", pax_headers={"SCHILY.acl.access": text}),
            pax_headers={"uid": "5", "comment": "as git writes"}))
        found = self.details()
        self.assertEqual((found["own"]["uid"], found["own"]["mtime"], found["bsd"]["uid"]),
                         (7, "1969-12-31T23:59:59.750000000Z", 5))
        self.mount()
        for name in ("bsd", "old"):
            self.assertEqual(describe(self.mnt)[name][-1], {"user.a b": b"hi"})
        self.assertEqual(os.getxattr(self.mnt / "acl", ACCESS), acl(
            (1, 6, -1), (2, 4, 0), (4, 0, -1), (8, 7, STAFF), (16, 7, -1), (32, 4, -1)))

    def test_labels_dumpdirs_and_v7_headers(self):
        (self.past / "d").mkdir()
        (self.past / "d" / "file").write_text("file")
        for i, how in enumerate((["-Hv7"], ["-V", "label"], ["-Hpax", "-V", "label"],
                                 ["-g", "gnu.list"], ["-Hpax", "-g", "pax.list"], ["-b1"])):
            self.put(self.raw("tar", "-c", *how, "-C", self.past, "."), str(i))
            self.assertEqual(self.ls("-R", str(i)), ["d", "d/file"])
            self.assertEqual(self.cat(f"{i}/d/file"), b"file")

    def test_each_type_replaces_each_other(self):
        kinds = {"file": lambda name: member(name, b"new"), "directory": folder,
                 "symlink": lambda name: symlink(name, "/kept"),
                 "fifo": lambda name: member(name, type=tarfile.FIFOTYPE)}
        pairs = [(old, new) for old in kinds for new in kinds]
        before = [kinds[old](f"{old}-{new}") for old, new in pairs]
        after = [kinds[new](f"{old}-{new}") for old, new in pairs]
        self.put(tar_of(member("kept", b"kept")))
        self.put(tar_of(*before, *after), "repeated")
        self.put(tar_of(*before), "over")
        self.put(tar_of(*after), "over")
        for place in ("repeated", "over"):
            self.assertEqual({path: item["type"] for path, item in self.details(place).items()},
                             {f"{old}-{new}": new for old, new in pairs})
        self.assertEqual(self.cat("kept"), b"kept")
        self.assert_clean()

    def test_replacing_leaves_other_names_and_the_past_alone(self):
        first = self.put(tar_of(member("d/a", b"one"), link("b", "d/a"), link("d/a", "./d/a"),
                                link("c", "b", b"one"), member("d/stays"),
                                folder("d", pax_headers={"SCHILY.xattr.user.old": "1"})))
        second = self.put(tar_of(folder("d", mode=0o500, mtime=77), member("d/a", b"two")))
        self.assertEqual([self.cat(name) for name in ("d/a", "b", "c")], [b"two", b"one", b"one"])
        self.assertEqual(self.cat("--at", first, "d/a"), b"one")
        self.assertEqual(self.exported("--at", first).extractfile("./d/a").read(), b"one")
        top = self.exported("d")
        self.assertEqual(top.getnames(), [".", "./a", "./stays"])
        self.assertEqual([(d.mode, d.mtime, d.pax_headers) for d in top if d.isdir()],
                         [(0o500, 77, {})])
        self.mount()
        history = self.segfs("history", self.mnt / "d" / "a")
        self.assertIn(first, history)
        self.assertIn(second, history)
        self.segfs("undo", "-o", "undone", self.mnt / "d" / "a")
        self.assertEqual((self.dir / "undone").read_bytes(), b"one")

    def test_a_very_deep_tree(self):
        path = "/".join(["deeper"] * 1500)
        self.put(tar_of(member(f"{path}/end", b"end"), link("short", f"{path}/end")), "a")
        self.put(self.export("a"), "b")
        self.assertEqual(self.ls("-R", "b")[-2:], [f"{path}/end", "short"])
        self.mount()
        self.segfs("mkfs", "--size", "64M", "other.img")
        self.command("prlimit", "--nofile=64", self.program, "import", "other.img", self.mnt / "b")
        self.assertEqual(self.segfs("cat", "other.img", f"{path}/end"), "end")

    def test_the_target_is_made_and_may_be_reached_by_a_link(self):
        self.put(tar_of(symlink("there", "/a/b")), "/a//b/./c/")
        self.put(tar_of(member("file")), "a/b/c/there/d")
        self.assertEqual(self.ls("-R"), ["a", "a/b", "a/b/c", "a/b/c/there", "a/b/d", "a/b/d/file"])
        self.refused("import", self.image, self.tar, "a/b/d/file", says="Not a directory")
        self.refused("import", self.image, self.tar, "", says="No such file")

    def test_an_empty_archive_and_the_counts(self):
        self.put(tar_of())
        self.tar.write_bytes(tar_of(folder("d"), member("d/f", b"12345")))
        result = json.loads(self.segfs("import", "--json", self.image, self.tar))
        self.assertEqual(result, {"tid": self.segfs("sync", self.image), "members": 2, "bytes": 5})

    def test_a_name_that_looks_like_a_compressor(self):
        self.put(tar_of(member("BZh91AY&SY")))
        self.assertEqual(self.ls(), ["BZh91AY&SY"])

    def test_what_is_left_out_or_hidden_is_said(self):
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(self.past / "socket"))
        (self.past / ".segfs").touch()
        os.link(self.image, self.past / "itself")
        (self.dir / "way").symlink_to("past")
        done = self.command(self.program, "import", self.image, "way")
        self.assertRegex(done.stderr, r"\A.*: \.segfs: .*nopast\n.*: itself: left out.*\n\Z")
        self.assertEqual(self.ls(), [".segfs", "socket"])
        done = self.command(self.program, "export", self.image)
        self.assertRegex(done.stderr, r"\A.*: \./socket: left out.*\n\Z")
        self.assertEqual(self.exported().getnames(), [".", "./.segfs"])

    def test_a_volume_can_be_piped_into_itself(self):
        self.put(tar_of(member("a/file", noise(3 * MIB))))
        self.command("bash", "-o", "pipefail", "-c", '"$0" export "$1" a | "$0" import "$1" - b',
                     self.program, self.image)
        self.assert_bytes(self.cat("b/file"), noise(3 * MIB))


class Reading(Archives):
    def setUp(self):
        super().setUp()
        self.env["TZ"] = "UTC"
        self.tid = self.put(tar_of(
            folder("d", mode=0o1777), member("d/file", b"12345", mode=0o4644, uid=7, gid=8),
            member("d/.null", type=tarfile.CHRTYPE, devmajor=1, devminor=3, mtime=1 << 62),
            symlink("d/\x1b\udcff\\", "\n"), symlink("in", "/d"), symlink("loop", "loop")))

    def test_ls(self):
        self.assertEqual(self.ls(), ["d", "in", "loop"])
        self.assertEqual(self.ls("in"), [r"\x1b\xff\\", ".null", "file"])
        self.assertEqual(self.ls("in/file"), ["in/file"])
        self.assertEqual([" ".join(line.split()) for line in self.ls("-lR")[:4]], [
            "drwxrwxrwt 2 0 0 3 1970-01-01 00:00:00 d",
            r"lrwxrwxrwx 1 0 0 1 1970-01-01 00:00:00 d/\x1b\xff\\ -> \x0a",
            f"crw-r--r-- 1 0 0 1,3 {1 << 62} d/.null",
            "-rwSr--r-- 1 7 8 5 1970-01-01 00:00:00 d/file"])
        self.assertRegex(self.ls("-l", "in")[0], r"\Al.* in -> /d\Z")

    def test_json(self):
        found = self.details()
        found["d/file"].pop("inode")
        self.assertEqual(found["d/file"], {
            "name": "file", "path": "d/file", "type": "file", "mode": "4644", "links": 1, "uid": 7,
            "gid": 8, "size": 5, "mtime": "1970-01-01T00:00:00.000000000Z", "target": None,
            "device": None})
        self.assertEqual((found["d/.null"]["device"], found["d/.null"]["mtime"]), ("c 1:3", None))
        self.assertEqual(found[r"d/\x1b\xff\\"]["target"], "\n")

    def test_mistakes(self):
        for command in ("ls", "cat", "export"):
            self.assertRegex(self.segfs(command, "--help"), f"Example:\n.*segfs {command} ")
            self.refused(command, self.image, "d/\x1bnone", says=r"d/\\x1bnone: No such file")
            self.refused(command, self.image, "d/file/x", says="Not a directory")
            self.refused(command, self.image, "loop/x", says="Too many levels")
            self.refused(command, "--at", "0x1", self.image, "d", says="0x")
            self.refused(command, self.tar, "d", says="segfs volume")
        self.refused("cat", self.image, "d", says="Is a directory")
        self.refused("cat", self.image, "d/.null", says="not a regular file")
        self.refused("cat", self.image, says="usage", status=2)

    def test_readers_see_what_a_mount_has_and_write_nothing(self):
        with self.unchanged(self.image):
            self.assertEqual(self.cat("../in/file"), b"12345")
            self.export()
        self.mount()
        with open(self.mnt / "d" / "open", "wb", buffering=0) as file:
            file.write(b"not yet closed")
            self.assertEqual(self.cat("d/open"), b"not yet closed")
        self.assertIn("open", self.segfs("ls", self.mnt, "d").split())
        self.assertNotIn("open", self.ls("--at", self.tid, "d"))
        self.assertIn("./d/open", self.exported().getnames())
        for name in (self.image, self.mnt):
            self.refused("import", name, self.tar, says=f"mounted on {self.mnt}; unmount it")

    def test_output_that_cannot_be_written(self):
        def run(*args, **streams):
            done = subprocess.run([self.program, *args], stderr=subprocess.PIPE, timeout=TIMEOUT,
                                  **self.launch_options(None), **streams)
            self.assertEqual(done.stderr.count("\n"), 1, done.stderr)
            return done.returncode, done.stderr

        master, terminal = os.openpty()
        reader, pipe = os.pipe()
        os.close(reader)
        for fd in (master, terminal, pipe):
            self.addCleanup(os.close, fd)
        self.assertEqual(run("export", self.image, stdout=terminal)[0], 2)
        self.assertEqual(run("import", self.image, "-", stdin=terminal)[0], 2)
        self.assertEqual(run("export", self.image, stdout=pipe),
                         (1, "segfs: standard output: Broken pipe\n"))
        with open("/dev/full", "wb") as full:
            for command in ("ls", "cat", "export"):
                self.assertEqual(run(command, self.image, "d/file", stdout=full),
                                 (1, "segfs: standard output: No space left on device\n"))

    def test_an_export_stops_while_nothing_reads_it(self):
        self.put(tar_of(member("large", noise(2 * MIB))))
        export = self.start(self.program, "export", self.image, stdout=subprocess.PIPE,
                            stderr=subprocess.PIPE)
        self.assertEqual(os.read(export.stdout.fileno(), 1), b"P")
        export.send_signal(signal.SIGTERM)
        self.assertEqual(export.wait(TIMEOUT), 1)
        self.assertRegex(export.stderr.read(), r"\A.*: stopped; the archive is not whole\n\Z")

    def test_damage_fails_the_export_and_whatever_reads_it(self):
        data, value = noise(200 * KIB), noise(9000, 1)
        records = {"SCHILY.xattr.user.a": os.fsdecode(value)}
        self.put(tar_of(member("file", data)), "bad")
        self.put(tar_of(member("file", pax_headers=records)), "worse")
        image = bytearray(self.image.read_bytes())
        for marker in (data[150 * KIB:][:32], value[5000:][:32]):
            image[image.index(marker)] ^= 1
        self.image.write_bytes(image)
        self.refused("cat", self.image, "bad/file", says="bad/file: Input/output error.*scrub")
        for path in ("bad", "worse"):
            with open(self.tar, "wb") as out:
                export = self.start(self.program, "export", self.image, path, stdout=out,
                                    stderr=subprocess.PIPE)
                self.assertRegex(export.communicate(timeout=TIMEOUT)[1],
                                 r"\A.*\./file: Input/output error.*not whole\n\Z")
            self.assertEqual(export.returncode, 1)
            self.assertEqual(self.command("tar", "-tf", self.tar, check=False).returncode, 2)
            with self.assertRaises(tarfile.ReadError), tarfile.open(self.tar) as archive:
                archive.getnames()
            self.refused("import", self.image, self.tar, says="truncated")
