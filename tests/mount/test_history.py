"""The history and undo commands."""
import os
import shutil
import stat
import struct
import subprocess
import threading

from harness import ALICE, BOB, MIB, STAFF, as_user, describe, needs_root, noise
from history_case import HistoryCase


class Versions(HistoryCase):
    def test_every_quick_save_is_a_version(self):
        saves = [f"save {i}\n" * (i % 7 + 1) for i in range(1000)]
        for text in saves:
            self.file.write_text(text)
        for _ in self.now_and_after_remount():
            self.assertEqual(self.texts(self.file), saves)
        lines = self.segfs("history", self.file).splitlines()
        self.assertEqual({len(line) for line in lines}, {len(lines[0])})
        self.assertRegex(lines[0], r"^0x[0-9a-f]{16}  \d{4}-\d\d-\d\d [\d:]{8}  created +7 B$")
        self.assertEqual(self.segfs("history", "-n", "2", self.file).splitlines(), lines[-2:])

    def test_shell_saves(self):
        self.command("sh", "-c", 'for i in $(seq 300); do echo "$i" >mnt/file; done')
        self.assertEqual(self.texts(self.file), [f"{i}\n" for i in range(1, 301)])

    def test_short_lived_files(self):
        for text in ("brief", ""):
            path = self.mnt / f"file{len(text)}"
            path.write_text(text)
            path.unlink()
            self.assertEqual(self.events(path), ["created", "deleted"])
            self.segfs("undo", path)
            self.assertEqual(path.read_text(), text)
            self.assertEqual(self.events(path), ["created", "deleted", "restored"])

    def test_half_written_states_are_not_versions(self):
        self.file.write_text("old")
        with self.opened(self.file, os.O_WRONLY | os.O_TRUNC) as fd:
            for piece in (b"a", b"b", b"c"):
                os.write(fd, piece)
                self.tid()
                self.assertEqual(self.texts(self.file), ["old"])
        os.truncate(self.file, 2)
        self.assertEqual(self.texts(self.file), ["old", "abc", "ab"])

    def test_saves_by_other_threads_and_by_children(self):
        for i in range(50):
            fd = os.open(self.file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            os.write(fd, b"%d" % i)
            closer = threading.Thread(target=os.close, args=[fd])
            closer.start()
            closer.join()
        with open(self.file, "w") as file:
            child = self.start("cat", stdin=subprocess.PIPE, stdout=file)
        child.communicate("child")
        self.processes.remove(child)
        self.assertEqual(self.texts(self.file), [*map(str, range(50)), "child"])

    def test_editors(self):
        def rename_over(text):
            (self.mnt / "file.tmp").write_text(text)
            (self.mnt / "file.tmp").rename(self.file)

        (self.mnt / "file.tmp").write_text("unrelated")
        (self.mnt / "file.tmp").rename(self.mnt / "other")
        rename_over("1")
        rename_over("2")
        self.command("sed", "-i", "s/2/3/", self.file)
        self.file.rename(self.mnt / "file~")
        self.file.write_text("4")
        (self.mnt / "file~").unlink()
        self.assertEqual(self.texts(self.file), ["1", "2", "3", "4"])
        self.file.rename(self.mnt / "new")
        self.assertEqual(self.texts(self.mnt / "new"), ["1", "2", "3", "4", "4"])
        self.segfs("undo", self.mnt / "new")
        self.assertEqual((self.mnt / "new").read_text(), "3")

    def test_git_checkout(self):
        def git(*args):
            self.command("git", "-C", self.mnt, "-c", "user.name=t", "-c", "user.email=t@t", *args)

        path = self.mnt / "src/main.c"
        git("init", "-b", "main")
        git("commit", "--allow-empty", "-m", "empty")
        git("checkout", "-b", "work")
        path.parent.mkdir()
        path.write_text("committed")
        git("add", ".")
        git("commit", "-m", "work")
        git("checkout", "main")
        git("checkout", "work")
        path.write_text("precious")
        git("checkout", "--", ".")
        self.assertEqual(self.texts(path), ["committed", "committed", "precious", "committed"])
        self.segfs("undo", path)
        self.assertEqual(path.read_text(), "precious")

    def test_renamed_and_deleted_parents(self):
        old, new = self.mnt / "a/sub/f", self.mnt / "b/sub/f"
        old.parent.mkdir(0o750, parents=True)
        old.write_text("1")
        old.write_text("2")
        (self.mnt / "a").rename(self.mnt / "b")
        new.write_text("3")
        self.assertEqual(self.texts(new), ["1", "2", "3"])
        self.assertEqual(self.json("history", old)[-1]["to"], "/b/sub/f")
        self.segfs("undo", "--at", self.json("history", new)[0]["tid"], new)
        self.assertEqual(new.read_text(), "1")
        shutil.rmtree(self.mnt / "b")
        self.segfs("undo", "mnt/b/sub/../sub/f")
        self.assertEqual((new.read_text(), new.parent.stat().st_mode & 0o777), ("1", 0o750))

    def test_deleted_names(self):
        for name in ("gone\x1b", "back", "edited"):
            (self.mnt / name).write_text("text")
        (self.mnt / "dir").mkdir()
        (self.mnt / "gone\x1b").unlink()
        (self.mnt / "dir").rmdir()
        (self.mnt / "back").unlink()
        (self.mnt / "back").touch()
        self.command("sed", "-i", "s/t/T/", self.mnt / "edited")
        lines = [line.split() for line in self.segfs("history", "--deleted", self.mnt).splitlines()]
        self.assertEqual([line[-1] for line in lines], ["gone\\x1b", "dir/"])
        self.assertEqual((self.mnt / f"gone\x1b@@{lines[0][0]}").read_text(), "text")

    def test_text_diff(self):
        self.file.write_text("same\nold\n")
        self.file.write_text("same\nnew\n")
        self.assertIn(" same\n-old\n+new", self.segfs("history", "--diff", self.file))
        self.assertIn("+same\n+old\n", self.json("history", "-p", self.file)[0]["diff"])

    def test_refusals(self):
        self.file.write_text("only")
        self.refused("history", self.mnt / "never", says="has no history")
        self.refused("history", "--deleted", self.file, says="as a directory")
        self.refused("history", self.image, says="not inside a segfs mount")
        self.refused("history", "-n", "x", self.file, says="needs a number", status=2)
        self.refused("undo", self.file, says="no earlier version")
        self.refused("undo", self.mnt, says="--at")
        self.refused("undo", "--at", self.tid(), self.mnt / "never", says="did not exist")
        self.refused("undo", "--at", self.tid(), "-o", self.image, self.file, says="exists")


class Undo(HistoryCase):
    def make_tree(self):
        top = self.mnt / "tree"
        (top / "sub/empty").mkdir(parents=True)
        for i in range(50):
            (top / f"sub/{i}").write_bytes(noise(i * 100, i))
        with open(top / "sparse", "wb") as file:
            file.seek(40 * MIB)
            file.write(b"middle")
            file.truncate(100 * MIB)
        os.link(top / "sub/1", top / "hard")
        (top / "soft").symlink_to("nowhere")
        os.mkfifo(top / "fifo")
        os.setxattr(top / "sub", "user.colour", b"red")
        os.setxattr(top / "hard", "user.colour", b"blue")
        if os.geteuid() == 0:
            os.mknod(top / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
            for name in ("sub/2", "soft", "sub"):
                os.lchown(top / name, ALICE, STAFF)
            os.setxattr(top / "sub/3", "security.capability",
                        struct.pack("<5I", 0x2000001, 1 << 13, 0, 0, 0))
        (top / "sub/2").chmod(0o6755)
        (top / "sub/4").chmod(0o400)
        os.utime(top / "sub/5", ns=(1, 2))
        return top

    def test_deleted_tree(self):
        top = self.make_tree()
        (top / "unwanted").touch()
        (top / "unwanted").unlink()
        (top / "last").write_text("last")
        before = describe(top)
        self.command("rm", "-rf", top)
        self.segfs("undo", top)
        for _ in self.now_and_after_remount():
            self.assertEqual(describe(top), before)
            self.assertEqual((top / "hard").stat().st_ino, (top / "sub/1").stat().st_ino)
            self.assertLess((top / "sparse").stat().st_blocks, 100)

    def test_emptied_directory(self):
        top = self.make_tree()
        before = describe(top)
        self.command("sh", "-c", "rm -rf mnt/tree/*")
        self.segfs("undo", top)
        self.assertEqual(describe(top), before)

    def test_undo_of_a_tree_can_be_undone(self):
        top = self.make_tree()
        old, tid = describe(top), self.tid()
        untouched = (top / "sub/9").stat().st_ino
        (top / "hard").write_text("changed")
        (top / "new/deep").mkdir(parents=True)
        (top / "soft").unlink()
        (top / "soft").mkdir()
        (top / "sub/empty").rmdir()
        (top / "sub/empty").write_text("a file now")
        (top / "sub/7").chmod(0o600)
        os.setxattr(top / "sub/8", "user.new", b"")
        new = describe(top)
        self.segfs("undo", "--at", tid, top)
        self.assertEqual(describe(top), old)
        self.assertEqual((top / "sub/9").stat().st_ino, untouched)
        self.segfs("undo", top)
        self.assertEqual(describe(top), new)

    def test_undo_of_a_file_can_be_undone(self):
        for links in (1, 2):
            self.file.write_text("first")
            self.file.write_text("second")
            for text in ("first", "second"):
                self.segfs("undo", self.file)
                self.assertEqual((self.file.read_text(), self.file.stat().st_nlink), (text, links))
            os.link(self.file, self.mnt / f"link{links}")

    def test_undo_keeps_what_was_not_yet_saved(self):
        self.file.write_text("saved")
        with self.opened(self.file, os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b", and more")
            self.segfs("undo", self.file)
        self.assertEqual(self.texts(self.file), ["saved", "saved, and more", "saved"])
        self.segfs("undo", self.file)
        self.assertEqual(self.file.read_text(), "saved, and more")

    def test_output_elsewhere(self):
        top = self.make_tree()
        before = describe(top)
        self.file.write_text("first")
        self.file.write_text("second")
        self.assertEqual(self.segfs("undo", "-o", "-", self.file), "first")
        self.segfs("undo", "-o", "copy", self.file)
        self.assertEqual(((self.dir / "copy").read_text(), self.file.read_text()),
                         ("first", "second"))
        self.segfs("undo", "--at", self.tid(), "-o", "mnt/copy", top)
        self.assertEqual(describe(self.mnt / "copy"), before)

    def test_full_volume_leaves_the_file_alone(self):
        self.file.write_bytes(noise(130 * MIB))
        self.segfs("snapshot", "create", self.mnt, "large")
        self.file.write_text("new")
        self.refused("undo", self.file, says="No space")
        self.assertEqual((os.listdir(self.mnt), self.file.read_text()), (["file"], "new"))


@needs_root
class OtherUsers(HistoryCase):
    def setUp(self):
        super().setUp()
        self.share_program()
        self.image.chmod(0o600)

    def test_own_files(self):
        home = self.mnt / "home"
        home.mkdir(0o700)
        self.file.touch()
        for path in (home, self.file):
            os.chown(path, ALICE, ALICE)
        for path in (home / "f", self.file):
            as_user(ALICE, path.write_text, "first")
            as_user(ALICE, path.write_text, "second")
            self.segfs("undo", path, user=ALICE)
            self.assertEqual((path.read_text(), path.stat().st_uid), ("first", ALICE))
        self.assertEqual(len(self.events(home / "f", user=ALICE)), 3)
        self.refused("history", home / "f", says="[Pp]ermission", user=BOB)

    def test_a_directory_that_is_spared_keeps_its_mode(self):
        home = self.mnt / "home"
        home.mkdir()
        os.chown(home, ALICE, ALICE)
        tid = self.tid()
        as_user(ALICE, (home / "new").mkdir)
        as_user(ALICE, (home / "new/cache").touch)
        self.segfs("nohistory", home / "new/cache")
        (home / "new").chmod(0o555)
        self.command(self.program, "undo", "--at", tid, home, user=ALICE)
        self.assertEqual((home / "new").stat().st_mode & 0o777, 0o555)

    def test_cannot_undo_without_write_permission(self):
        self.file.write_text("first")
        self.file.write_text("second")
        self.assertEqual(self.segfs("undo", "-o", "-", self.file, user=BOB), "first")
        self.refused("undo", self.file, says="Permission denied", user=BOB)
        self.assertEqual(self.file.read_text(), "second")

    def test_what_was_private_stays_so(self):
        secret = self.mnt / "outer/inner/secret"
        secret.parent.parent.mkdir(0o700)
        secret.parent.mkdir()
        secret.write_text("secret")
        tid = self.tid()
        secret.unlink()
        secret.parent.parent.chmod(0o755)
        self.refused("history", secret, says="no history", user=BOB)
        self.refused("undo", "-o", "-", secret, says="no history", user=BOB)
        self.assertEqual(self.segfs("history", "--deleted", secret.parent, user=BOB), "")
        for path in (self.at(tid) / "outer/inner/secret", secret.with_name(f"secret@@{tid}"),
                     self.mnt / f"outer/inner@@{tid}/secret"):
            self.assertEqual(path.read_text(), "secret")
            with self.assertRaises(PermissionError):
                as_user(BOB, path.read_text)

    def test_groups_and_acls_of_the_past(self):
        top = self.mnt / "top"
        top.mkdir(0o750)
        os.chown(top, 0, STAFF)
        entries = [(1, 7, 0), (2, 5, ALICE), (4, 5, 0), (16, 5, 0), (32, 0, 0)]
        os.setxattr(top, "system.posix_acl_access",
                    struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *e) for e in entries))
        (top / "f").write_text("text")
        path = top / f"f@@{self.tid()}"
        top.chmod(0o755)
        self.assertEqual(as_user(ALICE, path.read_text), "text")
        self.assertEqual(as_user(BOB, path.read_text, groups=[STAFF]), "text")
        with self.assertRaises(PermissionError):
            as_user(BOB, path.read_text)

    def test_administration_is_refused(self):
        self.mnt.chmod(0o777)
        tid = self.segfs("snapshot", "create", self.mnt, "kept")
        for args in (("snapshot", "create", self.mnt, "mine"), ("rollback", self.mnt, tid),
                     ("snapshot", "delete", self.mnt, "kept"), ("diff", self.mnt, tid)):
            self.refused(*args, says="only root and the mount's owner", user=BOB)
        self.assertEqual(len(self.json("snapshot", "list", self.mnt, user=BOB)), 1)

    def test_nopast_hides_history(self):
        self.file.write_text("text")
        self.umount()
        self.mount("-o", "nopast")
        self.refused("history", self.file, says="nopast", user=BOB)
        self.assertEqual(self.events(self.file), ["created"])
