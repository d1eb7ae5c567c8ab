"""Volumes of several devices: segfs volume, lists joined by commas, and degraded mounts."""
import errno
import os
import shutil
import subprocess

from harness import ALICE, MIB, Case, needs_root, noise


class Devices(Case):
    def fill(self, first, last):
        for number in range(first, last + 1):
            (self.mnt / str(number)).write_bytes(noise(MIB, number))

    def check(self, first, last):
        for number in range(first, last + 1):
            self.assert_bytes((self.mnt / str(number)).read_bytes(), noise(MIB, number))

    def names(self, target):
        return [os.path.basename(device["name"]) for device in self.info(target)["devices"]]

    def pair(self, files):
        self.segfs("mkfs", "--size", "32M", "a.img,b.img")
        self.segfs("mount", "b.img,a.img", self.mnt)
        self.fill(1, files)

    def test_every_command_takes_a_list_in_any_order(self):
        self.pair(36)
        digest = self.segfs("digest", self.mnt)
        self.assertEqual(self.segfs("digest", "a.img,b.img"), digest)
        self.segfs("scrub", self.mnt)
        self.refused("mount", "a.img,b.img", self.past, says="already mounted read-write")
        self.refused("mkfs", "--force", "b.img", says="in use")
        self.umount()
        for volume in ("a.img,b.img", "b.img,a.img"):
            self.assertEqual(self.segfs("digest", volume), digest)
            self.assertEqual(self.names(volume), ["a.img", "b.img"])
            self.segfs("sync", volume)
            self.segfs("repack", volume)
            self.segfs("fsck", volume)
        self.assertEqual(self.command(self.program, "fsck", "--rebuild-index", "b.img,a.img",
                                      check=False).stderr, "")
        self.assertEqual(self.segfs("digest", "a.img,b.img"), digest)
        text = self.segfs("info", "--segments", "a.img,b.img")
        self.assertRegex(text, r"device 0\n +0  \S{32}\n\ndevice 1\n +0  \S{32}\n")

    def test_grow(self):
        self.mkfs(size="16M")
        self.segfs("volume", "grow", self.image, "--size", "32M")
        self.mount()
        self.refused("volume", "grow", self.mnt, "--size", "20M", says="cannot shrink")
        self.segfs("volume", "grow", self.mnt, "--size", "64M")
        self.assertEqual(self.image.stat().st_size, 64 * MIB)
        self.assertEqual(self.info(self.mnt)["total_bytes"], 64 * MIB)
        self.fill(1, 40)
        self.remount()
        self.check(1, 40)

    @needs_root
    def test_block_devices(self):
        backing = self.blank("first.raw", 32 * MIB)
        first, second = self.loop_device(backing), self.loop_device(
            self.blank("second.raw", 64 * MIB), 4096)
        self.segfs("mkfs", first)
        self.segfs("mount", first, self.mnt)
        self.refused("volume", "grow", self.mnt, "--size", "48M", says="enlarge it first")
        os.truncate(backing, 48 * MIB)
        self.command("losetup", "--set-capacity", first)
        self.segfs("volume", "grow", self.mnt)
        self.fill(1, 30)
        self.segfs("volume", "add", self.mnt, second)
        self.segfs("volume", "remove", self.mnt, first)
        self.segfs("mkfs", first)
        self.umount()
        self.segfs("mount", second, self.mnt)
        self.check(1, 30)

    def test_replace_the_first_device_while_writing(self):
        self.mkfs(size="64M")
        self.mount()
        self.fill(1, 20)
        past = self.segfs("sync", self.mnt)
        digest = self.segfs("digest", self.mnt)
        (self.mnt / "1").unlink()
        writer = self.start("sh", "-ec", "until [ -e stop ]; do date > mnt/clock; done",
                            stderr=subprocess.PIPE)
        self.segfs("volume", "add", "--size", "96M", self.mnt, "new.img")
        self.assertEqual(self.names("new.img"), ["disk.img", "new.img"])
        self.refused("volume", "grow", self.mnt, says="several devices")
        self.segfs("volume", "grow", self.mnt, "new.img", "--size", "128M")
        self.segfs("volume", "remove", self.mnt, self.image)
        (self.dir / "stop").touch()
        self.assertEqual((writer.communicate()[1], writer.returncode), ("", 0))
        self.image.unlink()
        self.segfs("snapshot", "create", "new.img", "moved")
        self.assertEqual(self.segfs("digest", "--at", past, self.mnt), digest)
        self.umount()
        self.segfs("fsck", "new.img")
        self.segfs("mount", "new.img", self.mnt)
        self.check(2, 20)

    def test_offline(self):
        self.pair(10)
        self.umount()
        digest = self.segfs("digest", "a.img,b.img")
        self.segfs("volume", "add", "--size", "32M", "a.img,b.img", r"c\,d.img,e.img")
        self.segfs("volume", "remove", r"a.img,b.img,c\,d.img,e.img", "a.img,b.img")
        self.assertEqual(self.segfs("digest", r"e.img,c\,d.img"), digest)
        self.refused("info", r"a.img,c\,d.img,e.img", says="a.img: not a segfs volume")

    def test_refusals(self):
        self.pair(30)
        self.segfs("mkfs", "--size", "32M", "other.img")
        with self.unchanged(self.dir / "other.img"):
            self.refused("volume", "add", self.mnt, "other.img", says="use --force")
            self.refused("volume", "remove", self.mnt, "other.img", says="not a device of")
        self.refused("volume", "add", "--force", self.mnt, "b.img", says="in use")
        self.refused("volume", "add", "--size", "32M", self.mnt, "mnt/in.img", says="lies inside")
        self.refused("volume", "add", "--size", "8M", self.mnt, "tiny.img", says="too small")
        self.refused("volume", "remove", self.mnt, "b.img", says="too little room")
        self.refused("volume", "shrink", self.mnt, says="not grow, add or remove", status=2)
        self.refused("mkfs", "--size", "32M", "fresh.img,other.img", says="use --force")
        self.assertFalse((self.dir / "fresh.img").exists() or (self.dir / "tiny.img").exists())
        self.umount()
        shutil.copy(self.dir / "b.img", self.dir / "old.img")
        self.segfs("snapshot", "create", "a.img,b.img", "later")
        with self.unchanged(self.dir / "a.img"):
            for volume, says in (("a.img,b.img,other.img", "other.img belongs to a different"),
                                 ("a.img,old.img", "old.img is a stale copy"),
                                 ("a.img", "device 1 is missing .*b.img"),
                                 ("a.img,gone.img", "gone.img: missing"),
                                 ("a.img,b.img,./a.img", "named twice"),
                                 ("a.img,,b.img", "name is empty")):
                self.refused("mount", volume, self.mnt, says=says)

    @needs_root
    def test_only_administrators(self):
        self.pair(1)
        self.program = shutil.copy(self.program, self.dir)
        self.refused("volume", "remove", self.mnt, "b.img", says="only root", user=ALICE)

    def test_degraded(self):
        self.pair(36)
        self.umount()
        (self.dir / "b.img").rename(self.dir / "away.img")
        for volume in ("a.img", "a.img,b.img"):
            done = self.command(self.program, "mount", "-o", "degraded", volume, self.mnt)
            self.assertRegex(done.stderr, r"device 1 \(.*b.img\) is missing")
            self.assertIn("there may have been later changes", done.stderr)
            self.assertEqual([d["missing"] for d in self.info(self.mnt)["devices"]], [False, True])
            self.assertEqual(len(os.listdir(self.mnt)), 36)
            self.check(1, 20)
            with self.fails_with(errno.EIO):
                (self.mnt / "36").read_bytes()
            with self.fails_with(errno.EROFS):
                (self.mnt / "new").touch()
            self.umount()
        self.segfs("mount", "away.img,a.img", self.mnt)
        self.check(1, 36)
