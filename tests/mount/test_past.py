"""Mounting and digesting the past."""
import errno
import json
import mmap
import os
import re

from harness import GIB, MIB, TOP, Case, Mounted, describe, mount_table, needs_root, noise


class MainJob(Case):
    def test_deleted_tree_comes_back(self):
        self.mkfs(size="2G")
        self.mount()
        self.command("cp", "-a", "/usr/include", self.mnt)
        tid = self.segfs("sync", self.mnt)
        self.assertRegex(tid, r"\A0x[0-9a-f]{16}\Z")
        self.command("rm", "-rf", self.mnt / "include")
        for _ in range(2):
            self.mount_past(tid)
            self.command("diff", "-r", "--no-dereference", "/usr/include", self.past / "include")
            self.assertEqual(os.listdir(self.mnt), [])
            self.segfs("umount", self.past)
            self.remount()

    def test_quickstart(self):
        build = os.path.dirname(os.path.dirname(self.program))
        if not os.path.exists(f"{build}/config.status"):
            self.skipTest("$SEGFS is not in a build directory")
        self.env["SEGFS_BUILD"] = build
        demo = self.dir / "it's a demo"
        output = self.command(TOP / "tools/quickstart", demo).stdout
        self.assertIn("$ cat mnt/notes.txt\nthe only copy\n", output)
        self.assertEqual((demo / "mnt/notes.txt").read_text(), "the only copy\n")
        self.assertEqual(self.command(TOP / "tools/quickstart", demo, check=False).returncode, 1)
        self.command("sh", "-c", output.partition("To unmount:")[2])
        self.assertEqual(self.own_mounts(), [])


class Past(Mounted):
    def test_each_tid_shows_its_own_state(self):
        other = self.mnt / "dir/other"
        steps = [
            lambda: self.file.write_bytes(noise(300000)),
            lambda: other.parent.mkdir(),
            lambda: os.link(self.file, other),
            lambda: os.truncate(other, 1000),
            lambda: os.setxattr(other, "user.colour", b"red"),
            lambda: self.file.chmod(0o600),
            lambda: self.file.unlink(),
            lambda: self.file.symlink_to("dir/other"),
            lambda: other.parent.rename(self.mnt / "moved"),
        ]
        states = {}
        for step in steps:
            step()
            states[self.segfs("sync", self.mnt)] = describe(self.mnt)
        self.assertEqual(len(states), len(steps))
        for tid, state in states.items():
            self.segfs("mount", "-o", f"at={tid},cache=64K", self.image, self.past)
            self.assertEqual(describe(self.past), state)
            self.segfs("umount", self.past)

    def test_is_read_only_and_harmless(self):
        self.file.write_text("old")
        tid = self.segfs("sync", self.mnt)
        self.file.write_text("new")
        self.umount()
        with self.unchanged(self.image):
            self.segfs("mount", "--at", tid, "-o", "suid,dev", self.image, self.past)
            self.assertLessEqual({"ro", "nosuid", "nodev"}, set(mount_table()[self.past][2]))
            with self.fails_with(errno.EROFS):
                (self.past / "file").write_text("newer")
            self.assertEqual(self.segfs("sync", self.past), tid)
            self.assertEqual(self.info(self.past)["tid"], tid)
            self.segfs("umount", self.past)

    @needs_root
    def test_stays_read_only_when_remounted(self):
        self.file.write_text("old")
        self.mount_past(self.segfs("sync", self.mnt))
        self.command("mount", "-i", "-o", "remount,rw", self.past)
        for name in ("file", "new"):
            with self.fails_with(errno.EROFS):
                (self.past / name).write_text("newer")

    def test_stands_still_while_the_writer_comes_and_goes(self):
        self.file.write_bytes(noise(MIB))
        self.segfs("mount", "-o", "ro", self.image, self.past)
        for seed in range(1, 4):
            self.file.write_bytes(noise(8 * MIB, seed))
            self.remount()
        self.assert_bytes((self.past / "file").read_bytes(), noise(MIB))

    def test_tid_from_info_can_be_mounted(self):
        self.file.write_text("not synced")
        self.mount_past(self.info(self.mnt)["tid"])
        self.assertEqual((self.past / "file").read_text(), "not synced")

    def test_sync_includes_files_still_open(self):
        with self.opened(self.file, os.O_RDWR | os.O_CREAT) as fd:
            states = {}
            for seed, target in enumerate([self.mnt, self.image] * 3):
                os.pwrite(fd, noise((seed + 1) * 3 * MIB + 5, seed), 0)
                with mmap.mmap(fd, 0) as view:
                    view[:6] = b"mapped"
                    states[self.segfs("sync", target)] = seed
        for tid, seed in states.items():
            self.mount_past(tid)
            self.assert_bytes((self.past / "file").read_bytes(),
                              b"mapped" + noise((seed + 1) * 3 * MIB + 5, seed)[6:])
            self.segfs("umount", self.past)


class Digest(Mounted):
    def digest(self, *args):
        found = self.segfs("digest", *args)
        self.assertTrue(re.fullmatch("[0-9a-f]{64}", found), found)
        return found

    def freeze_times(self):
        for path in [self.mnt, *self.mnt.rglob("*")]:
            os.utime(path, ns=(1, 1), follow_symlinks=False)

    def test_same_by_every_route(self):
        self.file.write_bytes(noise(200000))
        then, tid = self.digest(self.mnt), self.segfs("sync", self.mnt)
        self.file.write_text("later")
        now = self.digest(self.image)
        self.assertNotEqual(now, then)
        self.assertEqual(self.digest(self.mnt), now)
        self.assertEqual(self.digest("--at", tid, self.mnt), then)
        self.mount_past(tid)
        self.assertEqual(self.digest(self.past), then)
        self.umount()
        self.assertEqual(self.digest(self.image), now)
        self.assertEqual(json.loads(self.segfs("digest", "--json", "--at", tid, self.image)),
                         {"digest": then, "tid": tid})

    def test_independent_of_layout(self):
        def build(order, sparse):
            for i in order:
                (self.mnt / f"dir{i}").mkdir()
                (self.mnt / f"dir{i}/file").write_text(str(i))
                os.link(self.mnt / f"dir{i}/file", self.mnt / f"link{i}")
                os.setxattr(self.mnt, f"user.{i}", b"value")
            with open(self.file, "wb") as file:
                file.write(b"start")
                if not sparse:
                    file.write(bytes(3 * MIB - 5))
                file.seek(MIB + 77)
                file.write(b"middle")
                file.truncate(3 * MIB)
            self.freeze_times()
            return self.digest(self.mnt)

        first = build(range(80), sparse=True)
        self.umount()
        self.mkfs("--force", "--segment-size", "1M", "--compress", "zstd", size="64M")
        self.mount()
        self.assertEqual(build(reversed(range(80)), sparse=False), first)

    def test_notices_every_kind_of_change(self):
        def replace(path, make):
            path.unlink()
            make(path)

        twin, link = self.mnt / "twin", self.mnt / "link"
        steps = [
            lambda: self.file.write_text("a"),
            lambda: self.file.write_text("b"),
            lambda: self.file.write_text("b\0"),
            lambda: self.file.write_text("\0b"),
            lambda: twin.write_text("\0b"),
            lambda: replace(twin, lambda path: os.link(self.file, path)),
            lambda: twin.rename(self.mnt / "twim"),
            lambda: self.file.chmod(0o640),
            lambda: os.setxattr(self.file, "user.a", b""),
            lambda: os.setxattr(self.file, "user.a", b"1"),
            lambda: link.symlink_to("a"),
            lambda: replace(link, lambda path: path.symlink_to("b")),
            lambda: (self.mnt / "e").mkdir(),
            lambda: self.file.rename(self.mnt / "e/file"),
        ]
        if os.geteuid() == 0:
            steps += [lambda: os.lchown(link, 1, 0), lambda: os.lchown(link, 1, 1)]
        seen = set()
        for step in steps:
            step()
            self.freeze_times()
            seen.add(self.digest(self.mnt))
        os.utime(self.mnt, ns=(1, 2))
        seen.add(self.digest(self.mnt))
        self.assertEqual(len(seen), len(steps) + 1)

    def test_huge_sparse_file(self):
        seen = set()
        for offset in (1000 * GIB, 1 << 61):
            with self.opened(self.file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
                os.pwrite(fd, b"x", offset)
                os.ftruncate(fd, 1 << 62)
            self.freeze_times()
            seen.add(self.digest(self.mnt))
        self.assertEqual(len(seen), 2)

    def test_deep_tree_on_a_small_stack(self):
        fd = os.open(self.mnt, os.O_PATH)
        for _ in range(6000):
            os.mkdir("d", dir_fd=fd)
            fd, parent = os.open("d", os.O_PATH, dir_fd=fd), fd
            os.close(parent)
        os.close(fd)
        small = self.command("prlimit", f"--stack={MIB // 2}", self.program, "digest", self.mnt)
        self.assertEqual(small.stdout.strip(), self.digest(self.mnt))
