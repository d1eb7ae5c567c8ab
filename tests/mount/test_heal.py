"""Damage on one side of a pair: scrub --heal-from, and following after a repair."""
import errno
import json
import os

import reader
from harness import KIB, MIB, describe, noise
from replicate_case import Replicating

KEPT, GONE = noise(300 * KIB, 1), noise(300 * KIB, 2)


class Replicated(Replicating):
    """Both sides have `kept`, and in their history `gone`. The master is mounted and served."""

    def setUp(self):
        super().setUp()
        self.umount()
        self.mkfs("--force", "--segment-size", "1M", size="32M")
        self.mount()
        self.put("kept", KEPT)
        self.put("gone", GONE)
        self.before = self.segfs("sync", self.mnt)
        (self.mnt / "gone").unlink()
        self.server = self.serve()
        self.once()

    def destroy_indexes(self, image):
        with open(image, "r+b") as file:
            volume = reader.Volume(file)
            for serial in volume.segments.keys() - volume.logs():
                os.pwrite(file.fileno(), bytes(MIB), volume.place(serial, 0))

    def heal_args(self, fs):
        return ("scrub", "--heal-from", self.address, "--key", self.key, fs)

    def heal(self, fs, status=0):
        done = self.command(self.program, *self.heal_args(fs), "--json", check=False)
        self.assertEqual((done.returncode, done.stderr), (status, ""), done.stdout)
        return json.loads(done.stdout)

    def assert_healed(self, fs, *paths):
        report = self.heal(fs)
        self.assertEqual((report["status"], report["files"]), ("healed", []))
        self.assertEqual([file["path"] for file in report["healed"]["files"]], list(paths))

    def repair(self, image):
        done = self.command(self.program, "fsck", "--repair", image, check=False)
        self.assertEqual((done.returncode, done.stderr), (1, ""), done.stdout)
        return done.stdout

    def assert_goes_on(self):
        self.put("later")
        self.once()
        self.assert_sound()

    def assert_sound(self):
        self.assert_same()
        self.assert_same(self.before)
        for image in (self.image, self.slave):
            self.segfs("fsck", image)


class Healing(Replicated):
    def test_a_mounted_master_from_its_slave(self):
        self.umount()
        self.spoil(self.image, KEPT, GONE)
        self.mount()
        with self.fails_with(errno.EIO):
            (self.mnt / "kept").read_bytes()
        self.serve(fs=self.slave)
        self.assertRegex(self.segfs(*self.heal_args(self.mnt)),
                         r"(?s)\Ahealed +history only +/gone\nhealed +present +/kept\n.*Clean")
        self.assert_bytes((self.mnt / "kept").read_bytes(), KEPT)
        self.assertEqual(self.heal(self.mnt)["status"], "clean")
        self.address = self.server.address
        self.assert_goes_on()

    def test_a_following_slave_from_its_master(self):
        self.spoil(self.slave, KEPT, GONE)
        follower = self.follow("--mount", self.copy)
        self.await_level(follower)
        self.await_from(follower, self.copy.is_mount)
        with self.fails_with(errno.EIO):
            (self.copy / "kept").read_bytes()
        self.assert_healed(self.copy, "/gone", "/kept")
        self.put("later")
        self.await_level(follower)
        self.assertEqual(describe(self.copy), describe(self.mnt))
        self.stop(follower)
        self.assert_sound()

    def test_a_volume_that_does_not_mount(self):
        self.umount()
        self.spoil(self.image, KEPT)
        self.destroy_indexes(self.image)
        self.refused("mount", self.image, self.mnt, says="index is damaged")
        self.serve(fs=self.slave)
        self.assertTrue(self.heal(self.image)["healed"]["rebuilt"])
        self.mount()
        self.address = self.server.address
        self.assert_goes_on()

    def test_each_side_has_what_the_other_lacks(self):
        self.umount()
        self.spoil(self.image, KEPT)
        self.spoil(self.slave, GONE)
        self.assert_healed(self.slave, "/gone")
        self.serve(fs=self.slave)
        self.assert_healed(self.image, "/kept")
        self.assert_sound()

    def test_what_both_lack_stays_damaged(self):
        self.umount()
        self.spoil(self.image, KEPT)
        self.spoil(self.slave, KEPT, GONE)
        report = self.heal(self.slave, status=1)
        self.assertEqual([(file["path"], file["state"]) for file in report["files"]],
                         [("/kept", "damaged")])
        self.assertEqual((report["status"], report["healed"]["unavailable"]), ("damaged", 1))

    def test_a_stuck_slave_goes_on_once_its_master_is_healed(self):
        fresh, other = noise(64 * KIB, 3), self.dir / "other.img"
        self.put("fresh", fresh)
        self.once(volume=other)
        self.umount()
        self.spoil(self.image, fresh)
        self.mount()
        follower = self.follow()
        self.await_log(follower, "damaged")
        self.serve(fs=other)
        self.assert_healed(self.mnt, "/fresh")
        self.await_level(follower)
        self.assert_sound()

    def test_refusals(self):
        self.spoil(self.slave, KEPT)
        self.refused("scrub", "--heal-from", self.address, self.slave, says="--key", status=2)
        self.segfs("mkfs", "--size", "16M", "stranger.img")
        self.serve(fs=self.dir / "stranger.img")
        self.refused(*self.heal_args(self.slave), says="another filesystem")
        self.key.unlink()
        self.segfs("replicate", "keygen", self.key)
        with self.unchanged(self.slave):
            self.refused(*self.heal_args(self.slave), says="wrong key")


class Repaired(Replicated):
    def test_a_slave_follows_with_a_rebuilt_index(self):
        self.destroy_indexes(self.slave)
        self.refused(*self.once_args(), says="fsck --repair")
        self.repair(self.slave)
        self.assertEqual(self.info(self.slave)["role"], "slave")
        self.assertLess(self.once(), 64 * KIB)
        self.assert_goes_on()

    def test_a_slave_follows_and_gets_back_what_a_repair_gave_up(self):
        self.spoil(self.slave, KEPT)
        self.assertIn("--heal-from", self.repair(self.slave))
        self.put("meanwhile")
        self.once()
        self.assert_healed(self.slave, "/kept")
        self.assert_goes_on()

    def test_a_slave_keeps_what_its_masters_repair_gave_up(self):
        self.umount()
        self.spoil(self.image, KEPT)
        self.repair(self.image)
        self.mount()
        self.put("meanwhile")
        self.once()
        self.segfs("scrub", self.slave)
        self.serve(fs=self.slave)
        self.assert_healed(self.mnt, "/kept")
        self.address = self.server.address
        self.assert_goes_on()


class BeyondHealing(Replicated):
    """A segment is lost together with the index, so nothing says what was in it."""

    def setUp(self):
        super().setUp()
        for i in range(30):
            self.put(str(i), noise(100 * KIB, 10 + i))
            if i % 5 == 4:
                self.once()

    def lose_segment(self, image, number):
        with open(image, "r+b") as file:
            volume = reader.Volume(file)
            place = volume.place(sorted(volume.logs())[number], 0)
            self.destroy_indexes(image)
            os.pwrite(file.fileno(), bytes(MIB), place)
        said = self.repair(image)
        self.segfs("fsck", image)
        return said

    def assert_fetches_again(self, volume):
        self.refused(*self.once_args(volume=volume), says="--discard-diverged")
        self.once("--discard-diverged", volume=volume)
        self.assert_sound()
        self.segfs("scrub", volume)

    def test_a_slave_can_be_read_and_has_to_fetch_again(self):
        self.assertRegex(self.lose_segment(self.slave, 2), "no longer an exact copy")
        self.segfs("mount", "-o", "ro", self.slave, self.copy)
        self.assert_bytes((self.copy / "kept").read_bytes(), KEPT)
        for path in self.copy.glob("[0-9]*"):
            try:
                self.assert_bytes(path.read_bytes(), (self.mnt / path.name).read_bytes())
            except OSError as error:
                self.assertEqual(error.errno, errno.EIO)
        self.segfs("umount", self.copy)
        self.assert_fetches_again(self.slave)

    def test_a_slave_that_has_lost_its_cursor_goes_on_from_an_earlier_one(self):
        self.lose_segment(self.slave, -1)
        self.once()
        self.assert_sound()
        self.segfs("scrub", self.slave)

    def test_a_master_gets_all_back_from_its_promoted_slave(self):
        self.umount()
        self.segfs("replicate", "promote", self.slave)
        self.lose_segment(self.image, 2)
        self.serve(fs=self.slave)
        self.assert_fetches_again(self.image)

    def test_a_slave_does_not_follow_its_master_into_a_loss(self):
        self.umount()
        before = self.segfs("digest", self.slave)
        self.lose_segment(self.image, 2)
        self.refused(*self.once_args(), says="after the fork.*--discard-diverged")
        self.assertEqual(self.segfs("digest", self.slave), before)
        self.segfs("scrub", self.slave)
