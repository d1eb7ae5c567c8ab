"""The past inside a mount, and the spellings of WHEN."""
import errno
import os
import shutil
import stat
import struct
from datetime import datetime, timedelta, timezone

from harness import BOB, as_user, describe, needs_root
from history_case import HistoryCase


class Views(HistoryCase):
    def test_three_ways_in(self):
        (self.mnt / "dir").mkdir()
        (self.mnt / "dir/f").write_text("old")
        os.link(self.mnt / "dir/f", self.file)
        then, tid = describe(self.mnt), self.segfs("snapshot", "create", self.mnt, "then")
        self.command("diff", "-r", self.at(tid), self.mnt)
        self.file.write_text("newer")
        shutil.rmtree(self.mnt / "dir")
        (self.mnt / "dir").mkdir()
        for view in (self.at(tid), self.at("then"), self.mnt / ".segfs/snapshots/then",
                     self.mnt / f"@@{tid}"):
            self.assertEqual(describe(view), then)
            self.assertTrue((view / "file").samefile(view / "dir/f"))
            self.assertEqual({e.inode() for e in os.scandir(view)},
                             {path.stat().st_ino for path in view.iterdir()})
        for name in (f"file@@{tid}", f"dir@@{tid}/f", f"dir/f@@{tid}"):
            self.assertEqual((self.mnt / name).read_text(), "old")
        self.assertEqual(os.listdir(self.mnt / ".segfs/snapshots"), ["then"])
        self.command("cp", self.at(tid) / "file", self.file)
        self.assertEqual(self.file.read_text(), "old")

    def test_tools_do_not_wander_in(self):
        self.file.write_text("old")
        tid = self.segfs("snapshot", "create", self.mnt, "then")
        self.assertTrue(self.at(tid).exists() and (self.mnt / f"file@@{tid}").exists())
        self.assertEqual(self.command("find", "mnt").stdout, "mnt\nmnt/file\n")
        self.assertEqual(len(self.command("du", "-a", "mnt").stdout.splitlines()), 2)
        self.command("find", "mnt", "-mindepth", "1", "-delete")
        self.assertEqual((self.at(tid) / "file").read_text(), "old")

    def test_read_only(self):
        self.file.write_text("old")
        tid = self.tid()
        view = self.at(tid)
        for old in (view / "file", self.mnt / f"file@@{tid}"):
            for change in (lambda: old.write_text("x"), lambda: old.chmod(0), old.unlink,
                           lambda: os.truncate(old, 0), lambda: old.rename(self.mnt / "x"),
                           lambda: os.link(old, self.mnt / "x"), lambda: self.file.rename(old),
                           lambda: os.setxattr(old, "user.a", b"")):
                with self.fails_with(errno.EROFS):
                    change()
        for new in (view / "new", self.mnt / ".segfs/new", self.mnt / f"new@@{tid}"):
            with self.fails_with(errno.EROFS):
                new.mkdir()

    def test_other_names_are_ordinary(self):
        names = ["a@@b", "a@@0x12", "a@@0x" + "0" * 17, "a@@0x" + "g" * 16, "dir/.segfs"]
        (self.mnt / "dir").mkdir()
        for name in names:
            (self.mnt / name).write_text(name)
            self.assertEqual((self.mnt / name).read_text(), name)

    @needs_root
    def test_no_privileges(self):
        shutil.copy("/usr/bin/id", self.file)
        os.setxattr(self.file, "security.capability", struct.pack("<5I", 0x2000001, 1, 0, 0, 0))
        self.file.chmod(0o6755)
        os.mknod(self.mnt / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
        view = self.at(self.tid())
        self.assertEqual(self.command(view / "file", "-u", user=BOB).stdout, f"{BOB}\n")
        self.assertEqual(os.listxattr(view / "file"), [])
        with self.fails_with(errno.ENODATA):
            os.getxattr(view / "file", "security.capability")
        with self.fails_with(errno.ENXIO, errno.EACCES):
            as_user(BOB, (view / "null").read_bytes)

    def test_nopast(self):
        self.file.write_text("old")
        tid = self.tid()
        self.umount()
        self.mount("-o", "nopast")
        for name in (".segfs", f"file@@{tid}"):
            self.assertFalse((self.mnt / name).exists())
        self.refused("undo", self.file, says="nopast")
        (self.mnt / ".segfs").write_text("mine")
        self.remount()
        self.assertEqual((self.mnt / ".segfs").read_text(), "mine")

    def test_idle_views_lose_their_pins(self):
        self.file.write_text("old")
        tid = self.segfs("snapshot", "create", self.mnt, "then")
        used = self.mnt / ".segfs/snapshots/then"
        self.addCleanup(os.chdir, os.getcwd())
        os.chdir(used)
        for path in (self.at(tid) / "file", self.at(tid) / "none", self.mnt / f"file@@{tid}"):
            path.exists()
        self.wait_until(lambda: self.info(self.mnt)["past_views"] == 1)
        self.assertEqual((os.getcwd(), os.listdir()), (str(used), ["file"]))


class When(HistoryCase):
    def test_every_spelling_everywhere(self):
        self.file.write_text("old")
        tid = self.segfs("snapshot", "create", self.mnt, "then")
        digest = self.segfs("digest", self.mnt)
        moment = datetime.fromtimestamp(int(tid, 16) // 10**9, timezone.utc)
        moment += timedelta(microseconds=int(tid, 16) % 10**9 // 1000 + 1)
        self.file.write_text("new")
        for when in (tid, "then", moment.isoformat(), f"{moment.astimezone():%F %T.%f}",
                     f"{moment:%FT%T.%fZ}",
                     moment.astimezone(timezone(timedelta(hours=-3.5))).isoformat(" ")):
            self.assertEqual((self.at(when) / "file").read_text(), "old")
            self.assertEqual(self.segfs("digest", "--at", when, self.image), digest)
            self.assertEqual(self.segfs("undo", "--at", when, "-o", "-", self.file), "old")
            self.assertEqual(self.segfs("diff", self.mnt, when), "modified  /file")
            self.mount_past(when)
            self.assertEqual((self.past / "file").read_text(), "old")
            self.segfs("umount", self.past)
        self.assertEqual((self.at("0 seconds ago") / "file").read_text(), "new")
        self.assertEqual(self.segfs("diff", self.mnt, "0s"), "")

    def test_refusals(self):
        self.env["TZ"] = "CET-1CEST,M3.5.0,M10.5.0/3"
        for when, says, status in (("2025-10-26 02:30", r"ambiguous.*\+0200.*\+0100", 2),
                                   ("2025-03-30 02:30", "daylight saving skipped", 2),
                                   ("2025-02-30", "not a valid date", 2),
                                   ("2 hours ago", "oldest is 0x", 1), ("0x1", "oldest is 0x", 1),
                                   ("0x7" + "f" * 15, "newest is 0x", 1),
                                   ("nosuch", "no snapshot 'nosuch'", 1)):
            self.refused("rollback", self.mnt, when, says=says, status=status)
            with self.fails_with(errno.ENOENT, errno.EINVAL):
                self.at(when).stat()
