"""The snapshot, diff and rollback commands."""
import errno
import mmap
import os
import shutil
import subprocess
import threading

from harness import MIB, describe, noise
from history_case import HistoryCase


class Snapshots(HistoryCase):
    def test_includes_files_still_open(self):
        with self.opened(self.file, os.O_RDWR | os.O_CREAT) as fd:
            for seed, target in enumerate((self.mnt, self.image)):
                os.pwrite(fd, noise(3 * MIB + 5, seed), 0)
                with mmap.mmap(fd, 0) as view:
                    view[:6] = b"mapped"
                    self.segfs("snapshot", "create", target, f"s{seed}")
                self.assert_bytes((self.mnt / f".segfs/snapshots/s{seed}/file").read_bytes(),
                                  b"mapped" + noise(3 * MIB + 5, seed)[6:])

    def test_mounted_and_not(self):
        tid = self.tid()
        self.file.write_text("later")
        self.assertEqual(self.segfs("snapshot", "create", self.mnt, "a b", "--at", tid), tid)
        self.assertTrue((self.mnt / ".segfs/snapshots/a b").exists())
        self.refused("snapshot", "create", self.mnt, "a b", says="exists already")
        self.segfs("snapshot", "delete", self.mnt, "a b")
        self.assertFalse((self.mnt / ".segfs/snapshots/a b").exists())
        self.umount()
        new = self.segfs("snapshot", "create", self.image, "new")
        self.segfs("snapshot", "create", self.image, "old", "--at", tid)
        self.assertEqual([(s["name"], s["tid"]) for s in self.json("snapshot", "list", self.image)],
                         [("old", tid), ("new", new)])
        self.assertEqual(self.segfs("diff", self.image, "old", "new"), "added     /file")
        self.segfs("rollback", self.image, "old")
        self.segfs("snapshot", "delete", self.image, "old")
        self.refused("snapshot", "delete", self.image, "old", says="no snapshot")
        self.mount("-o", "ro")
        self.assertEqual(os.listdir(self.mnt), [])
        self.assertEqual((self.mnt / ".segfs/snapshots/new/file").read_text(), "later")
        self.refused("rollback", self.mnt, "new", says="read-only")

    def test_misleading_names(self):
        for name, says in (("0x12", "TID"), ("10m", "time"), ("2026-12-21", "time"),
                           ("a/b", "path"), ("..", "path"), ("", "bytes")):
            self.refused("snapshot", "create", self.mnt, name, says=says, status=2)


class Diff(HistoryCase):
    def test_each_kind(self):
        for name in ("dir", "doomed"):
            (self.mnt / name).mkdir()
        for name in ("dir/same", "dir/edited", "doomed/f", "mode", "moved", "rewritten"):
            (self.mnt / name).write_text("text")
        old = self.tid()
        (self.mnt / "dir").rename(self.mnt / "folder")
        self.command("sed", "-i", "s/t/T/", self.mnt / "folder/edited")
        shutil.rmtree(self.mnt / "doomed")
        (self.mnt / "mode").chmod(0o600)
        (self.mnt / "moved").rename(self.mnt / "folder/moved")
        (self.mnt / "rewritten").write_text("TEXT")
        (self.mnt / "new\n").touch()
        (self.mnt / "brief").touch()
        (self.mnt / "brief").unlink()
        self.assertEqual(self.segfs("diff", self.mnt, old).splitlines(), [
            "deleted   /doomed/", "deleted   /doomed/f", "renamed   /dir/ -> /folder/",
            "modified  /folder/edited", "renamed   /moved -> /folder/moved", "modified  /mode",
            "added     /new\\x0a", "modified  /rewritten"])
        for path in ("doomed", "/doomed/", "mnt/doomed"):
            found = self.json("diff", self.mnt, self.tid(), old, "--path", path)
            self.assertEqual([(line["change"], line["path"]) for line in found],
                             [("added", "/doomed"), ("added", "/doomed/f")])
        self.segfs("rollback", self.mnt, old)
        self.assertEqual(self.json("diff", self.mnt, old), [])

    def test_reader_that_goes_away(self):
        old = self.tid()
        for i in range(2000):
            (self.mnt / f"{i:0200}").mkdir()
        command = self.start(self.program, "diff", self.mnt, old, stdout=subprocess.PIPE)
        command.stdout.readline()
        self.assertEqual(len(self.json("diff", self.mnt, old)), 2000)
        command.kill()
        command.wait()
        self.umount()


class Rollback(HistoryCase):
    def test_shows_at_once_and_can_be_taken_back(self):
        (self.mnt / "dir").mkdir()
        for name in ("grows", "shrinks", "gone", "dir/f", "mode", "linked", "same size"):
            (self.mnt / name).write_bytes(noise(50000))
        os.link(self.mnt / "linked", self.mnt / "dir/link")
        inode = (self.mnt / "gone").stat().st_ino
        old, tid = describe(self.mnt), self.tid()
        for name, size in (("grows", MIB), ("shrinks", 5), ("linked", 7), ("same size", 50000),
                           ("new", 9)):
            (self.mnt / name).write_bytes(noise(size, 1))
        (self.mnt / "gone").unlink()
        (self.mnt / "dir").rename(self.mnt / "folder")
        (self.mnt / "mode").chmod(0o600)
        os.setxattr(self.mnt, "user.new", b"")
        self.segfs("snapshot", "create", self.mnt, "later")
        new = describe(self.mnt)
        for _ in range(2):
            self.assertFalse((self.mnt / "gone").exists() or (self.mnt / "dir").exists())
            self.segfs("rollback", self.mnt, tid)
            self.assertFalse((self.mnt / "new").exists() or (self.mnt / "folder").exists())
            self.assertEqual((self.mnt / "gone").stat().st_ino, inode)
            self.assertEqual(describe(self.mnt), old)
            self.segfs("rollback", self.mnt, "later")
            self.assertEqual(describe(self.mnt), new)
        self.remount()
        self.assertEqual(describe(self.mnt), new)
        self.umount()
        self.assert_clean()

    def test_open_and_mapped_files(self):
        self.file.write_text("old")
        (self.mnt / "log").write_text("a")
        tid = self.tid()
        with (self.opened(self.file, os.O_RDWR) as fd, open(self.file, "rb") as reader,
              open(self.mnt / "log", "ab", 0) as log):
            os.write(fd, b"newer and cached")
            with mmap.mmap(fd, 0) as view:
                view[:1] = b"N"
                before = self.json("rollback", self.mnt, tid)["before"]
                self.assertEqual(self.file.read_text(), "old")
                self.assertEqual((view[:], reader.read()), (b"Newer and cached",) * 2)
                with self.fails_with(errno.ESTALE):
                    os.write(fd, b"late")
                view[:4] = b"late"
                with self.fails_with(errno.ESTALE, errno.EIO):
                    view.flush()
            with open(self.file, "a") as again:
                again.write(" again")
            log.write(b"b")
        for _ in self.now_and_after_remount():
            self.assertEqual((self.file.read_text(), (self.mnt / "log").read_text()),
                             ("old again", "ab"))
        self.assertEqual((self.at(before) / "file").read_text(), "Newer and cached")

    def test_revived_while_the_kernel_has_it_as_deleted(self):
        top = self.mnt / "dir"
        top.mkdir()
        (top / "f").write_text("old")
        tid = self.tid()
        with self.opened(top, os.O_RDONLY), self.opened(top / "f", os.O_RDONLY):
            shutil.rmtree(top)
            self.segfs("rollback", self.mnt, tid)
            (top / "new").write_text("new")
            os.link(top / "f", top / "g")
        for _ in self.now_and_after_remount():
            self.assertEqual({p.name: p.read_text() for p in top.iterdir()},
                             {"f": "old", "g": "old", "new": "new"})

    def test_working_directory(self):
        (self.mnt / "dir").mkdir()
        (self.mnt / "dir/f").write_text("old")
        tid = self.tid()
        script = 'cd mnt/dir && mv f g && mkdir new && "$0" rollback .. "$1" >/dev/null && ls -A'
        self.assertEqual(self.command("sh", "-c", script, self.program, tid).stdout, "f\n")

    def test_no_space_changes_nothing(self):
        self.file.write_bytes(noise(130 * MIB))
        tid = self.segfs("snapshot", "create", self.mnt, "large")
        self.file.write_text("new")
        before = self.tid()
        self.refused("rollback", self.mnt, tid, says="not enough space.*nothing was changed")
        self.assertEqual((self.tid(), self.file.read_text()), (before, "new"))

    def test_readers_see_one_state_or_the_other(self):
        contents, tids, seen = [noise(300000, 1), noise(70000, 2)], [], set()
        for content in contents:
            self.file.write_bytes(content)
            tids.append(self.tid())
        done = threading.Event()

        def read():
            while not done.is_set():
                try:
                    seen.add(self.file.read_bytes())
                except OSError as error:
                    seen.add(error.strerror)

        reader = threading.Thread(target=read)
        reader.start()
        try:
            for i in range(40):
                self.segfs("rollback", self.mnt, tids[i % 2])
                self.assert_bytes(self.file.read_bytes(), contents[i % 2])
        finally:
            done.set()
            reader.join()
        self.assertEqual([each[:40] for each in seen - set(contents)], [])
