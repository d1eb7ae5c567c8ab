"""Following a master: catching up, being away, failing over, and what status says."""
import os
import signal
import subprocess
import threading

from harness import KIB, MIB, TIMEOUT, describe, noise
from replicate_case import Replicating


class Following(Replicating):
    def test_a_slave_has_the_history_and_follows(self):
        tids = []
        for version in (b"one", b"two"):
            self.put("file", version)
            tids.append(self.segfs("snapshot", "create", self.mnt, version.decode()))
        server = self.serve()
        follower = self.follow("--mount", self.copy)
        self.await_level(follower)
        self.assertEqual((self.copy / ".segfs/snapshots/one/file").read_bytes(), b"one")
        self.put("file", b"three")
        self.await_from(follower, lambda: (self.copy / "file").read_bytes() == b"three")
        self.await_level(follower)
        self.assertEqual((self.copy / "file").stat().st_ino, self.file.stat().st_ino)
        self.assertEqual(describe(self.copy), describe(self.mnt))
        self.stop(follower)
        self.stop(server)
        self.assertEqual(server.log(), "")
        self.assertEqual(os.listdir(self.copy), [])
        for tid in tids:
            self.assert_same(tid)
        self.segfs("fsck", self.slave)

    def test_once_takes_what_is_unsynced_and_the_sizes_of_the_source(self):
        self.umount()
        self.mkfs("--force", "--segment-size", "2M", size="200M")
        self.mount()
        self.serve()
        with self.opened(self.file, os.O_WRONLY | os.O_CREAT) as fd:
            os.write(fd, b"only in the kernel's cache")
            tid = self.segfs(*self.once_args())
            self.assertEqual(tid, self.segfs("sync", self.mnt))
            self.assert_same()
        self.assertEqual(self.slave.stat().st_size, 200 * MIB)
        self.assertEqual(self.info(self.slave)["segment_size"], 2 * MIB)
        self.assertEqual(self.info(self.slave)["role"], "slave")
        small = self.dir / "small.img"
        self.once("--size", "24M", volume=small)
        self.assertEqual(self.info(small)["segment_size"], MIB)
        self.assert_same(volume=small)

    def test_caught_up_includes_what_was_closed_before(self):
        self.serve()
        self.file.write_bytes(b"never synced")
        self.await_log(self.follow("--mount", self.copy), "caught up")
        self.assertEqual((self.copy / "file").read_bytes(), b"never synced")

    def test_several_slaves_and_a_chain(self):
        self.fill(2)
        self.serve()
        other, last = self.dir / "other.img", self.dir / "last.img"
        first, second = self.follow("--name", "a"), self.follow("--name", "b", volume=other)
        self.await_level(first)
        self.serve(fs=self.slave)
        third = self.follow("--name", "c", volume=last)
        self.put("later")
        for follower, volume in ((first, self.slave), (second, other), (third, last)):
            self.await_level(follower, volume=volume)
            self.assert_same(volume=volume)
        self.assertCountEqual([s["name"] for s in self.status(self.mnt)["slaves"]], "ab")
        self.assertEqual([s["name"] for s in self.status(self.slave)["slaves"]], ["c"])
        self.stop(first)
        self.await_from(third, lambda: self.source(last)["state"] == "caught up")
        self.refused(*self.once_args(), says="this very volume")

    def test_a_full_slave_says_so_and_goes_on_with_room(self):
        tid = self.fill(1)
        self.serve()
        self.once("--size", "16M")
        self.fill(16, seed=1)
        done = self.command(self.program, *self.once_args(), check=False)
        self.assertEqual(done.returncode, 1)
        self.assertIn("slave is full", done.stderr.splitlines()[-1])
        follower = self.follow()
        self.await_log(follower, "the slave is full")
        self.await_from(follower, lambda: self.first_slave()["state"] == "full")
        self.assertEqual(self.source()["state"], "full")
        self.assertFalse(self.status(self.slave)["healthy"])
        self.assertGreaterEqual(self.source()["cursor"], tid)
        self.segfs("volume", "grow", self.slave, "--size", "64M")
        self.await_level(follower)
        self.assert_same()

    def test_another_filesystem_is_never_overwritten(self):
        self.serve()
        self.segfs("mkfs", "--size", "16M", self.slave)
        ext4 = self.blank("ext4.img", 16 * MIB)
        self.command("mkfs.ext4", "-q", ext4)
        for volume, says in ((self.slave, "another filesystem"), (ext4, "holds ext4"),
                             (self.key, "too small")):
            with self.unchanged(volume):
                self.refused(*self.once_args("--discard-diverged", volume=volume), says=says)
        follower = self.follow()
        self.assertEqual(follower.wait(TIMEOUT), 1)
        self.refused(*self.once_args(volume=self.mnt), says="neither an image")


class CatchingUp(Replicating):
    def setUp(self):
        super().setUp()
        self.fill(4)
        self.serve()

    def make_files(self, count):
        for i in range(count):
            (self.mnt / f"small{i}").write_bytes(b"%d" % i)

    def delete_and_catch_up(self, count, deleted, between=lambda: None):
        self.make_files(count)
        self.once()
        before = self.segfs("sync", self.mnt)
        for i in range(deleted):
            (self.mnt / f"small{i}").unlink()
        between()
        self.assertLess(self.once(), MIB)
        self.assert_same()
        self.segfs("fsck", self.slave)
        self.segfs("mount", "--at", before, self.slave, self.copy)
        self.assertEqual(len(list(self.copy.glob("small*"))), count)

    def test_after_a_few_deletions(self):
        self.delete_and_catch_up(20, 5)

    def test_after_more_deletions_than_a_header_holds(self):
        self.delete_and_catch_up(600, 500)

    def test_after_the_master_has_pruned_and_repacked(self):
        def forget():
            self.put("small99", b"rewritten")
            self.segfs("prune", "--all", self.mnt)
            self.segfs("repack", "--all", self.mnt)

        self.delete_and_catch_up(100, 50, forget)


class Interrupted(Replicating):
    """Each test stops a transfer when two thirds have arrived."""

    def begin(self, first=True):
        self.server = self.serve()
        if not first:
            self.once()
        self.fill(18)
        self.wire = self.relay()
        self.wire.allow(13 * MIB)
        self.follower = self.follow()
        self.await_from(self.follower, lambda: self.source().get("bytes", 0) >= 11 * MIB)

    def assert_resumes(self, most):
        self.wire.cut()
        self.wire.allow()
        self.await_level(self.follower)
        self.assertLess(self.wire.passed, most * MIB)
        self.stop(self.follower)
        self.assert_same()
        self.segfs("fsck", self.slave)

    def kill_follower(self):
        self.segfs("sync", self.slave)
        self.follower.kill()
        self.follower.wait(TIMEOUT)

    def test_the_slave_is_killed_in_its_first_sync(self):
        self.begin()
        self.kill_follower()
        self.follower = self.follow()
        self.assert_resumes(13)

    def test_the_slave_is_killed_later(self):
        before = self.segfs("digest", self.mnt)
        self.begin(first=False)
        self.kill_follower()
        self.assertEqual(self.segfs("digest", self.slave), before)
        self.follower = self.follow()
        self.assert_resumes(13)

    def test_the_server_is_killed(self):
        self.begin()
        self.server.kill()
        self.server.wait(TIMEOUT)
        self.wire.server = ("127.0.0.1", int(self.serve().address.split(":")[1]))
        self.assert_resumes(8)

    def test_the_master_is_remounted(self):
        self.begin()
        self.command("umount" if os.geteuid() == 0 else "fusermount3",
                     *(() if os.geteuid() == 0 else ("-u",)), self.mnt)
        self.mount()
        self.assert_resumes(8)

    def test_the_master_is_killed(self):
        self.umount()
        daemon = self.mount_in_front()
        self.begin()
        self.kill(daemon)
        self.mount()
        self.assert_resumes(8)

    def test_a_stalled_slave_holds_up_nothing(self):
        self.begin()
        for path in self.mnt.iterdir():
            path.unlink()
        self.put("later", noise(MIB))
        self.segfs("prune", "--all", self.mnt)
        self.segfs("repack", "--all", self.mnt)
        info = self.info(self.mnt)
        self.assertLess(info["history_bytes"] + info["reclaimable_bytes"], 9 * MIB)
        self.wire.allow()
        self.await_level(self.follower)
        self.assert_same()


class Unmounted(Replicating):
    def test_a_server_follows_its_volume_through_every_state(self):
        self.fill(2)
        server = self.serve()
        follower = self.follow("--name", "slave")
        self.await_level(follower)
        (self.mnt / "noise0-0").unlink()
        self.umount()
        self.await_level(follower, master=self.image)
        self.wait_until(lambda: self.status(self.image)["slaves"][0]["state"] == "caught up")

        self.segfs("snapshot", "create", self.image, "offline")
        self.await_from(follower, lambda: "offline" in self.segfs("snapshot", "list", self.slave))
        self.segfs("prune", "--all", self.image)
        self.assertRegex(self.segfs("repack", "--all", "--json", self.image), r'skipped": 0')
        self.segfs("fsck", "--repair", self.image)
        self.mount()
        self.put("later")
        self.await_level(follower)
        self.assert_same()
        self.stop(server)

    def test_a_server_remembers_slaves_for_its_volume(self):
        self.umount()
        self.serve(fs=self.image)
        self.once("--name", "slave")
        self.mount()
        self.assertEqual(self.first_slave()["name"], "slave")
        self.segfs("replicate", "status", "--forget", "slave", self.mnt)
        self.assertEqual(self.status(self.mnt)["slaves"], [])
        self.refused("replicate", "status", "--forget", "slave", self.mnt, says="no slave")

    def test_damage_is_not_passed_on(self):
        self.serve()
        self.once()
        before = self.segfs("digest", self.slave)
        self.put("file", noise(64 * KIB))
        self.umount()
        self.spoil(self.image, noise(64 * KIB))
        self.refused(*self.once_args(), says="damaged")
        self.assertEqual(self.segfs("digest", self.slave), before)
        self.assertIn("damaged", self.source()["last_error"])

    def test_an_idle_master_writes_nothing(self):
        self.serve("--timeout", "10s")
        follower = self.follow()
        tid = self.await_level(follower)
        contacts = set()
        self.await_from(follower, lambda: contacts.add(self.first_slave().get("last_contact"))
                        or len(contacts) > 2)
        self.assertEqual(self.segfs("sync", self.mnt), tid)


class Failover(Replicating):
    def fail_over(self):
        """Leaves the new master mounted on self.copy and served, and gives the fork."""
        self.umount()
        fork = self.segfs("replicate", "promote", self.slave)
        self.segfs("mount", self.slave, self.copy)
        self.put("new", under=self.copy)
        self.serve(fs=self.copy)
        return fork

    def test_the_old_master_rejoins(self):
        tid = self.fill(3)
        self.serve()
        follower = self.follow()
        self.await_level(follower)
        self.assertEqual(self.segfs("replicate", "promote", self.slave), tid)
        self.assertEqual(self.info(self.slave)["role"], "master")
        self.assertEqual(follower.wait(TIMEOUT), 0)
        self.refused("replicate", "promote", self.slave, says="master already")
        self.refused("replicate", "promote", self.mnt, says="master already")
        self.refused(*self.once_args(), says="is a master")

        self.umount()
        self.segfs("mount", self.slave, self.copy)
        self.put("new", under=self.copy)
        self.serve(fs=self.copy)
        self.assertLess(self.once(volume=self.image), 64 * KIB)
        self.assert_same()
        status = self.status(self.image)
        self.assertEqual((status["role"], status["healthy"], status["slaves"]), ("slave", True, []))

    def test_divergence_is_refused_until_it_is_discarded(self):
        tid = self.fill(3)
        self.serve()
        self.once()
        self.put("lost")
        self.assertEqual(self.fail_over(), tid)
        before = self.segfs("digest", self.image)
        self.refused(*self.once_args(volume=self.image), says=f"{tid}.*--discard-diverged")
        self.assertEqual(self.follow(volume=self.image).wait(TIMEOUT), 1)
        self.assertEqual(self.segfs("digest", self.image), before)
        self.assertEqual(self.info(self.image)["role"], "master")
        self.assertLess(self.once("--discard-diverged", volume=self.image), 64 * KIB)
        self.assert_same()
        self.assert_same(tid)
        self.assert_clean()

    def test_a_promoted_mount_becomes_writable(self):
        self.put("file")
        self.serve()
        follower = self.follow("--mount", self.copy)
        self.await_level(follower)
        self.segfs("replicate", "promote", self.copy)
        self.put("new", under=self.copy)
        self.assertCountEqual(os.listdir(self.copy), ["file", "new"])
        self.refused("replicate", "promote", self.copy, says="master already")
        self.segfs("umount", self.copy)
        self.assertEqual(follower.wait(TIMEOUT), 0)
        self.segfs("fsck", self.slave)

    def test_a_refused_promotion_goes_on_following(self):
        self.fill(3)
        self.serve()
        wire = self.relay()
        wire.allow(MIB)
        follower = self.follow()
        self.await_from(follower, lambda: self.source().get("bytes"))
        self.refused("replicate", "promote", self.slave, says="not received a whole")
        wire.allow()
        self.await_level(follower)
        self.assert_same()


class Synchronous(Replicating):
    def test_fsync_waits_and_promotion_loses_nothing(self):
        self.serve()
        wire = self.relay()
        follower = self.follow()
        self.await_level(follower)
        self.segfs("config", self.mnt, "replication.sync=1h")
        self.put("first")
        wire.allow(0)
        before = self.status(self.mnt)["tid"]
        writer = threading.Thread(target=self.put, args=("second", b"promised"), daemon=True)
        writer.start()
        self.wait_until(lambda: self.status(self.mnt)["tid"] > before)
        writer.join(0.1)
        self.assertTrue(writer.is_alive())
        wire.allow()
        writer.join(TIMEOUT)
        follower.kill()
        follower.wait(TIMEOUT)
        self.assertEqual(self.status(self.mnt)["sync"]["timeouts"], 0)
        self.segfs("replicate", "promote", self.slave)
        self.segfs("mount", self.slave, self.copy)
        self.assertEqual((self.copy / "second").read_bytes(), b"promised")

    def test_a_time_out_is_visible_until_a_slave_catches_up(self):
        self.umount()
        daemon = self.mount_in_front()
        self.segfs("config", self.mnt, "replication.sync=50ms")
        self.put("first")
        self.assertIn("degraded", daemon.stderr.readline())
        self.segfs("config", self.mnt, "replication.sync=1h")
        self.put("second")
        status = self.status(self.mnt)
        self.assertEqual((status["healthy"], status["sync"]),
                         (False, {"timeout_seconds": 3600, "degraded": True, "timeouts": 1}))
        self.kill(daemon)
        self.assertTrue(self.status(self.image)["sync"]["degraded"])
        self.mount()
        self.serve()
        self.once()
        status = self.status(self.mnt)
        self.assertEqual((status["healthy"], status["sync"]["timeouts"]), (True, 1))


class Status(Replicating):
    def test_both_ends_while_running_and_afterwards(self):
        self.assertRegex(self.segfs("replicate", "status", self.mnt), r"role +master[^$]*none")
        tid = self.fill(1)
        server = self.serve()
        follower = self.follow("--name", "odd\x1bname")
        self.await_from(follower, lambda: self.first_slave().get("state") == "caught up")
        for standing in (self.first_slave(), self.source()):
            self.assertEqual((standing["cursor"], standing["lag_tids"], standing["last_error"]),
                             (tid, 0, None))
            self.assertGreater(standing["bytes"], MIB)
            self.assertTrue(standing["last_success"])
        self.assertIn(r"odd\x1bname", self.segfs("replicate", "status", self.mnt))
        self.refused("replicate", "status", "--forget", "odd\x1bname", self.mnt, says="connected")

        self.stop(server)
        self.await_log(follower, "trying again")
        self.wait_until(lambda: self.first_slave()["state"] == "disconnected")
        self.stop(follower)
        self.umount()
        for volume in (self.image, self.slave):
            self.assertTrue(self.status(volume, "--max-lag", "1h")["healthy"])
            done = self.command(self.program, "replicate", "status", "--max-lag", "0.001s", volume,
                                check=False)
            self.assertEqual(done.returncode, 1)
            self.assertRegex(done.stderr, "is stale")
            self.assertRegex(done.stdout, f"cursor +{tid}")
            self.assertRegex(done.stdout, r"last error +\d.*connection")
        self.segfs("replicate", "status", "--forget", "odd\x1bname", self.image)
        self.assertEqual(self.status(self.image)["slaves"], [])

    def test_a_stop_keeps_what_has_come(self):
        self.fill(4)
        self.serve()
        wire = self.relay()
        wire.allow(3 * MIB)
        follower = self.follow("--once", stdout=subprocess.PIPE)
        self.await_from(follower, lambda: self.source().get("bytes", 0) > MIB)
        follower.send_signal(signal.SIGTERM)
        self.assertEqual((follower.wait(TIMEOUT), follower.stdout.read()), (1, ""))
        self.assertRegex(follower.log(), r"\Asegfs: .*stopped.*\n\Z")
        self.assertFalse(self.status(self.slave)["healthy"])
        wire.allow()
        self.assertLess(self.once(), 3.5 * MIB)
        self.assert_same()
