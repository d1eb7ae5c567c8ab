"""Clusters that lose OSDs, stall or fill up. Each test starts one of its own."""
import errno
import signal
import threading

from ceph_case import OnCeph
from cluster import POOL, erasure_coded, replicated
from harness import KIB, MIB, noise


class ThreeOsds(OnCeph):
    def find_cluster(self):
        return self.own_cluster(3, [*replicated(POOL, 3), *erasure_coded("coded", overwrites=True),
                                    *erasure_coded("appending", overwrites=False)])

    def load(self, folder, written, stop):
        try:
            while not stop.is_set():
                number = len(written)
                self.durably(folder / str(number), noise(300 * KIB, number))
                written.append(number)
        except OSError as error:
            written.append(error)
            stop.set()

    def test_an_osd_is_killed_under_load_on_a_replicated_and_an_erasure_coded_pool(self):
        self.refused("mkfs", "--size", "1G", "rados://appending/x", says="allow_ec_overwrites true")
        volumes = {self.mnt: self.image, self.past: "rados://coded/x"}
        written, stop = {folder: [] for folder in volumes}, threading.Event()
        for folder, volume in volumes.items():
            self.segfs("mkfs", "--size", "1G", volume)
            self.segfs("mount", volume, folder)
        victim = self.cluster.ceph("osd", "map", POOL, f"{self.name}.segfs")["acting_primary"]
        loads = [threading.Thread(target=self.load, args=(*each, stop)) for each in written.items()]

        def await_more():
            wanted = {folder: len(numbers) + 12 for folder, numbers in written.items()}
            self.wait_until(lambda: stop.is_set() or all(
                len(written[folder]) >= count for folder, count in wanted.items()))

        for load in loads:
            load.start()
        try:
            await_more()
            self.cluster.signal_osd(victim, signal.SIGKILL)
            self.cluster.await_osds(2)
            await_more()
        finally:
            stop.set()
            for load in loads:
                load.join()
        for folder, volume in volumes.items():
            self.assertEqual(written[folder], list(range(len(written[folder]))))
            (folder / "0").unlink()
            self.segfs("prune", "--all", folder)
            self.segfs("repack", "--all", folder)
            self.segfs("umount", folder)
            self.segfs("fsck", volume)
            self.segfs("mount", volume, folder)
            for number in written[folder][1:]:
                self.assert_bytes((folder / str(number)).read_bytes(), noise(300 * KIB, number))


class OneOsd(OnCeph):
    def find_cluster(self):
        return self.own_cluster(1, replicated(POOL, 1))

    def check_failure(self, begin, end, says):
        """What fails says so, and what was synced before is there afterwards."""
        daemon = self.mount_in_front()
        self.durably(self.mnt / "synced", noise(MIB, len(says)))
        begin()
        with self.fails_with(errno.EIO, errno.EROFS):
            self.durably(self.mnt / "lost", noise(4 * MIB))
        self.refused("umount", self.mnt, says="could not be made durable")
        self.assertRegex(daemon.communicate()[1], says)
        end()
        self.env.pop("CEPH_ARGS", None)
        self.mount()
        self.assert_bytes((self.mnt / "synced").read_bytes(), noise(MIB, len(says)))
        self.durably(self.mnt / "more", noise(MIB))
        self.umount()
        self.assert_clean()

    def set_full(self, full):
        self.cluster.batch(*(f"osd set-{level}-ratio {0.0001 if full else 0.95}"
                             for level in ("nearfull", "backfillfull", "full")))
        self.wait_until(lambda: full == ("full" in self.cluster.ceph("osd", "dump")["pools"][0][
            "flags_names"].split(",")))

    def read_and_make_room(self):
        self.assertIn("synced", self.segfs("ls", self.image).split())
        self.set_full(False)

    def test_a_full_pool_and_a_silent_osd(self):
        self.mkfs()
        self.check_failure(lambda: self.set_full(True), self.read_and_make_room,
                           says="the Ceph pool is full")
        self.env |= {"CEPH_ARGS": "--rados_osd_op_timeout 3", "SEGFS_LEASE": "5"}
        self.check_failure(lambda: self.cluster.signal_osd(0, signal.SIGSTOP),
                           lambda: self.cluster.signal_osd(0, signal.SIGCONT), says="timed out")
