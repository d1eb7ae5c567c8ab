"""Permissions for other users, and mounts by them."""
import errno
import mmap
import os
import shutil
import stat

from harness import (ALICE, BOB, KEEP_SIZE, NOBODY, PUNCH_HOLE, STAFF, Case, Mounted, as_user,
                     fallocate, libc, mount_table, needs_root)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def append(path):
    with open(path, "a") as file:
        file.write("more")


def write_directly(path):
    os.write(os.open(path, os.O_WRONLY | os.O_DIRECT), mmap.mmap(-1, 4096))


def allocate(path, how=0):
    fallocate(os.open(path, os.O_WRONLY), how, 0, 4096)


@needs_root
class Permissions(Mounted):
    def setUp(self):
        super().setUp()
        self.mnt.chmod(0o1777)

    def denied(self, uid, function, *args, **options):
        with self.fails_with(errno.EACCES, errno.EPERM):
            as_user(uid, function, *args, **options)

    def acl(self, path):
        return self.command("getfacl", "-cnpE", path).stdout.split()

    def test_are_enforced(self):
        as_user(ALICE, self.file.write_text, "secret")
        as_user(ALICE, self.file.chmod, 0o640)
        as_user(ALICE, lambda: os.chown(self.file, -1, STAFF), groups=[STAFF])
        as_user(ALICE, (self.mnt / "private").mkdir, 0o700)
        for _ in self.now_and_after_remount():
            self.assertEqual((self.file.stat().st_uid, self.file.stat().st_gid), (ALICE, STAFF))
            self.assertEqual(as_user(BOB, self.file.read_text, groups=[STAFF]), "secret")
            self.denied(BOB, self.file.read_text)
            self.denied(BOB, append, self.file, groups=[STAFF])
            self.denied(BOB, self.file.unlink)
            self.denied(BOB, self.file.chmod, 0o666)
            self.denied(BOB, os.setxattr, self.file, "user.a", b"")
            self.denied(BOB, os.listdir, self.mnt / "private")
            self.denied(ALICE, os.chown, self.file, BOB, -1)
        self.mount_past(self.segfs("sync", self.mnt))
        self.assertEqual(as_user(ALICE, (self.past / "file").read_text), "secret")
        self.denied(BOB, (self.past / "file").read_text)

    def test_setuid_works_but_not_in_the_past(self):
        shutil.copy(shutil.which("id"), self.file)
        os.chown(self.file, BOB, BOB)
        self.file.chmod(0o4755)
        self.assertEqual(self.command(self.file, "-u", user=ALICE).stdout, f"{BOB}\n")
        self.mount_past(self.segfs("sync", self.mnt))
        self.assertEqual(self.command(self.past / "file", "-u", user=ALICE).stdout, f"{ALICE}\n")

    def test_changes_clear_setuid_and_capabilities(self):
        changes = {
            "write": lambda path: as_user(ALICE, append, path),
            "truncate": lambda path: as_user(ALICE, os.truncate, path, 1),
            "open": lambda path: as_user(ALICE, path.write_text, ""),
            "direct": lambda path: as_user(ALICE, write_directly, path),
            "allocate": lambda path: as_user(ALICE, allocate, path),
            "punch": lambda path: as_user(ALICE, allocate, path, PUNCH_HOLE | KEEP_SIZE),
            "chown": lambda path: os.chown(path, BOB, BOB),
        }
        for name in (*changes, "untouched"):
            (self.mnt / name).write_text("program")
            (self.mnt / name).chmod(0o6777)
            self.command("setcap", "cap_net_raw+ep", self.mnt / name)
        for name, change in changes.items():
            change(self.mnt / name)
        for _ in self.now_and_after_remount():
            for name in changes:
                self.assertEqual((name, mode(self.mnt / name), os.listxattr(self.mnt / name)),
                                 (name, 0o777, []))
            self.assertEqual(mode(self.mnt / "untouched"), 0o6777)
            self.assertIn("cap_net_raw=ep", self.command("getcap", self.mnt / "untouched").stdout)

    def test_so_does_a_write_through_a_descriptor_from_before_they_were_set(self):
        with self.opened(self.file, os.O_WRONLY | os.O_CREAT, 0o777) as fd:
            as_user(ALICE, os.write, fd, b"first")
            self.file.chmod(0o6777)
            as_user(ALICE, os.write, fd, b"second")
            self.assertEqual(mode(self.file), 0o777)
            self.command("setcap", "cap_net_raw+ep", self.file)
            as_user(ALICE, os.write, fd, b"third")
        for _ in self.now_and_after_remount():
            self.assertEqual((mode(self.file), os.listxattr(self.file)), (0o777, []))

    def test_only_the_owner_clears_setuid_by_an_empty_chown(self):
        for make in (os.mknod, os.mkfifo):
            path = self.mnt / make.__name__
            as_user(ALICE, make, path)
            path.chmod(0o6755)
            self.denied(BOB, os.chown, path, -1, -1)
            self.assertEqual(mode(path), 0o6755)
            as_user(ALICE, os.chown, path, -1, -1)
            self.assertEqual(mode(path), 0o755)

    def test_root_clears_setuid_only_by_chown(self):
        changes = {append: 0o6777, write_directly: 0o6777, allocate: 0o6777,
                   lambda path: os.truncate(path, 1): 0o6777,
                   lambda path: os.chown(path, -1, -1): 0o777,
                   lambda path: os.chown(path, 0, 0): 0o777}
        for i, change in enumerate(changes):
            (self.mnt / str(i)).write_text("program")
            (self.mnt / str(i)).chmod(0o6777)
            as_user(0, change, self.mnt / str(i))
        for _ in self.now_and_after_remount():
            self.assertEqual([mode(self.mnt / str(i)) for i in range(len(changes))],
                             list(changes.values()))

    def test_outsider_clears_setgid_that_the_group_cannot_execute(self):
        changes = (append, write_directly, allocate, lambda path: os.truncate(path, 1),
                   lambda path: os.chown(path, -1, ALICE))
        cases = [(change, before, groups, after) for change in changes
                 for before in (0o2767, 0o6767)
                 for groups, after in (([], 0o767), ([STAFF], 0o2767))]
        cases += [(change, 0o6767, [], 0o6767) for change in (
            os.utime, lambda path: os.link(path, self.mnt / "link"),
            lambda path: os.setxattr(path, "user.a", b""))]
        for i, (change, before, groups, _) in enumerate(cases):
            path = self.mnt / str(i)
            path.write_text("program")
            os.chown(path, ALICE, STAFF)
            path.chmod(before)
            as_user(ALICE, change, path, groups=groups)
        for _ in self.now_and_after_remount():
            self.assertEqual([mode(self.mnt / str(i)) for i in range(len(cases))],
                             [after for *_, after in cases])

    def test_capabilities_take_effect(self):
        secret = self.dir / "secret"
        secret.write_text("read")
        secret.chmod(0o600)
        shutil.copy(shutil.which("cat"), self.file)
        self.assertEqual(self.command(self.file, secret, user=ALICE, check=False).returncode, 1)
        self.command("setcap", "cap_dac_override+ep", self.file)
        for _ in self.now_and_after_remount():
            self.assertEqual(self.command(self.file, secret, user=ALICE).stdout, "read")

    def test_setgid_directory(self):
        os.chown(self.mnt, 0, STAFF)
        self.mnt.chmod(0o2777)
        as_user(ALICE, (self.mnt / "dir").mkdir)
        as_user(ALICE, self.file.touch, 0o2775)
        for _ in self.now_and_after_remount():
            for path, expected in ((self.mnt / "dir", 0o2755), (self.file, 0o755)):
                self.assertEqual((path.stat().st_gid, mode(path)), (STAFF, expected))

    def test_acl_grants_and_follows_the_mode(self):
        self.file.write_text("secret")
        self.file.chmod(0o600)
        self.command("setfacl", "-m", f"u:{ALICE}:rw", self.file)
        for _ in self.now_and_after_remount():
            self.assertEqual(mode(self.file), 0o660)
            as_user(ALICE, append, self.file)
            self.denied(BOB, self.file.read_text)
        self.file.chmod(0o640)
        self.assertIn("mask::r--", self.acl(self.file))
        self.denied(ALICE, append, self.file)
        self.command("setfacl", "-b", self.file)
        self.assertEqual((mode(self.file), os.listxattr(self.file)), (0o600, []))
        self.denied(ALICE, self.file.read_text)

    def test_default_acl_replaces_the_umask(self):
        os.umask(0o077)
        (self.mnt / "plain").touch()
        self.command("setfacl", "-d", "-m", f"u:{ALICE}:rwx,o::-", self.mnt)
        (self.mnt / "dir").mkdir()
        (self.mnt / "dir/file").touch()
        for _ in self.now_and_after_remount():
            modes = [mode(self.mnt / name) for name in ("plain", "dir", "dir/file")]
            self.assertEqual(modes, [0o600, 0o770, 0o660])
            self.assertIn(f"default:user:{ALICE}:rwx", self.acl(self.mnt / "dir"))
            as_user(ALICE, append, self.mnt / "dir/file")
            self.denied(BOB, os.listdir, self.mnt / "dir")

    def test_acl_from_outside_the_group_clears_setgid(self):
        self.file.touch()
        os.chown(self.file, ALICE, STAFF)
        self.command("setfacl", "-m", f"u:{BOB}:r", self.file)
        self.file.chmod(0o2755)
        name = "system.posix_acl_access"
        for groups, expected in (([STAFF], 0o2755), ([], 0o755)):
            as_user(ALICE, os.setxattr, self.file, name, os.getxattr(self.file, name),
                    groups=groups)
            self.assertEqual(mode(self.file), expected)

    def test_trusted_attributes_are_for_root(self):
        self.file.touch()
        for name in ("trusted.a", "user.b", "trusted.c"):
            os.setxattr(self.file, name, b"1")
        self.assertEqual(len(os.listxattr(self.file)), 3)
        self.assertEqual(as_user(ALICE, os.listxattr, self.file), ["user.b"])

    def test_mount_options(self):
        self.assertFalse({"nosuid", "nodev", "noexec"} & set(mount_table()[self.mnt][2]))
        self.umount()
        self.mount("-o", "defaults,nosuid,nodev", "-o", "noexec,noatime,sync,cache=1M")
        self.assertLessEqual({"rw", "nosuid", "nodev", "noexec", "sync"},
                             set(mount_table()[self.mnt][2]))


@needs_root
class OrdinaryUser(Case):
    def setUp(self):
        super().setUp()
        # The host's /dev/fuse may be for root alone. Cover it, in our private namespace only.
        node = self.tmpfs("dev", "dev") / "fuse"
        os.mknod(node, stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
        node.chmod(0o666)
        self.command("mount", "--bind", node, "/dev/fuse")
        self.addCleanup(libc, "umount2", b"/dev/fuse", 2)
        self.program = shutil.copy(self.program, self.dir)
        for path in (self.dir, self.mnt, self.past):
            os.chown(path, NOBODY, NOBODY)
        self.segfs("mkfs", "--size", "64M", self.image, user=NOBODY)

    def test_mounts_an_image_of_their_own(self):
        self.segfs("mount", self.image, self.mnt, user=NOBODY)
        self.assertEqual(mount_table()[self.mnt][:2], (str(self.image), "fuse.segfs"))
        as_user(NOBODY, (self.mnt / "file").write_text, "mine")
        tid = self.segfs("sync", self.mnt, user=NOBODY)
        digest = self.segfs("digest", self.mnt, user=NOBODY)
        as_user(NOBODY, (self.mnt / "file").unlink)
        self.segfs("mount", "--at", tid, self.image, self.past, user=NOBODY)
        self.assertEqual(as_user(NOBODY, (self.past / "file").read_text), "mine")
        with self.fails_with(errno.EACCES):
            as_user(BOB, os.listdir, self.mnt)
        self.refused("umount", self.mnt, says="fusermount3", user=BOB)
        self.segfs("umount", self.past, user=NOBODY)
        self.segfs("umount", self.mnt, user=NOBODY)
        self.assertEqual(self.segfs("digest", "--at", tid, self.image, user=NOBODY), digest)

    def test_administers_their_own_mount(self):
        self.segfs("mount", self.image, self.mnt, user=NOBODY)
        as_user(NOBODY, (self.mnt / "file").write_text, "mine")
        self.segfs("snapshot", "create", self.mnt, "then", user=NOBODY)
        for args in (("undo", self.mnt / "file"), ("rollback", self.mnt, "then")):
            as_user(NOBODY, (self.mnt / "file").write_text, "a mistake")
            self.segfs(*args, user=NOBODY)
            self.assertEqual(as_user(NOBODY, (self.mnt / "file").read_text), "mine")

    def test_root_can_unmount_it(self):
        self.segfs("mount", self.image, self.mnt, user=NOBODY)
        as_user(NOBODY, (self.mnt / "file").write_text, "mine")
        self.refused("mount", self.image, self.past, says="in use")
        self.remount()
        self.assertEqual((self.mnt / "file").read_text(), "mine")

    def test_is_refused_in_one_line(self):
        self.refused("mount", self.image, self.mnt, says="Permission denied", user=BOB)
        os.chown(self.past, 0, 0)
        self.refused("mount", self.image, self.past, says="cannot mount: .*access", user=NOBODY)
