"""The socket of the process that has a volume open for writing."""
import errno
import os
import shutil
import socket
import struct
from pathlib import Path

from harness import BOB, MIB, Mounted, as_user, describe, needs_root, noise
from slave_case import Pair

VERSION, REPLICATE = 0x73676801, 1


def socket_name(image):
    st = image.stat()
    return f"{st.st_dev:x}-{st.st_ino:x}"


def socket_of(image):
    return Path("/run/segfs", socket_name(image))


def greet(path, image, version=VERSION, service=REPLICATE):
    """Returns the host's answer, or None if it hangs up."""
    st = image.stat()
    with socket.socket(socket.AF_UNIX) as peer:
        peer.connect(str(path))
        try:
            peer.sendall(struct.pack("IIQQQ240x", version, service, 1, st.st_dev, st.st_ino))
            answer = peer.recv(4)
        except ConnectionError:
            return None
    return struct.unpack("i", answer)[0] if answer else None


@needs_root
class Socket(Mounted):
    def test_lets_in_only_administrators(self):
        path = socket_of(self.image)
        self.assertEqual(greet(path, self.image), 0)
        with self.fails_with(errno.EACCES):
            as_user(BOB, greet, path, self.image)
        path.chmod(0o666)
        self.assertIsNone(as_user(BOB, greet, path, self.image))

    def test_another_users_directory_is_not_believed(self):
        self.umount()
        planted = Path(f"/tmp/segfs-0-{self.dir.name[-6:]}")
        planted.mkdir()
        self.addCleanup(shutil.rmtree, planted)
        os.chown(planted, BOB, BOB)
        with socket.socket(socket.AF_UNIX) as stranger:
            stranger.bind(str(planted / socket_name(self.image)))
            stranger.listen()
            stranger.setblocking(False)
            self.segfs("config", self.image, "retention.all=1w")
            with self.fails_with(errno.EAGAIN):
                stranger.accept()

    def test_refuses_what_it_does_not_know(self):
        path = socket_of(self.image)
        self.assertEqual(greet(path, self.image, version=1), -errno.EOPNOTSUPP)
        self.assertEqual(greet(path, self.image, service=1 << 31), -errno.EOPNOTSUPP)
        self.assertEqual(greet(path, self.mnt), -errno.ENOTCONN)

    def test_a_silent_peer_does_not_hold_up_unmounting(self):
        with socket.socket(socket.AF_UNIX) as peer:
            peer.connect(str(socket_of(self.image)))
            self.assertEqual(greet(socket_of(self.image), self.image), 0)
            self.umount()
            self.assertEqual(peer.recv(1), b"")
        self.assertFalse(socket_of(self.image).exists())

    def test_takes_over_from_a_killed_daemon(self):
        self.umount()
        self.kill(self.mount_in_front())
        self.mount()
        self.assertEqual(greet(socket_of(self.image), self.image), 0)

    def test_follows_the_devices(self):
        other = self.dir / "other.img"
        self.command(self.program, "volume", "add", "--size", "256M", self.mnt, other)
        self.command(self.program, "volume", "remove", self.mnt, self.image)
        self.assertEqual(greet(socket_of(other), other), 0)
        self.assertFalse(socket_of(self.image).exists())

    def test_mounts_where_no_socket_can_be_made(self):
        self.umount()
        script = """set -e; mount --bind "$PWD" "$PWD"; mount -t tmpfs -o ro none /run
            mount --rbind /tmp /tmp; mount -o remount,bind,ro /tmp; cd "$PWD"
            "$0" mount disk.img mnt; echo text >mnt/file; "$0" umount mnt"""
        self.command("unshare", "--mount", "sh", "-c", script, self.program)
        self.mount()
        self.assertEqual(self.file.read_text(), "text\n")

    def test_settings(self):
        for given, shown in (("250 ms", "250ms"), ("1.5s", "1500ms"), ("120s", "2m"), ("0", "off")):
            self.assertIn(f"replication.sync={shown}\n",
                          self.segfs("config", self.mnt, f"replication.sync={given}"))
        for bad in ("yes", "2", "25h", "-1ms", "99999999999999999999ms"):
            self.refused("config", self.mnt, f"replication.sync={bad}", says="time-out", status=2)
        wanted = self.segfs("config", self.mnt, "replication.sync=1ms",
                            "replication.follow_deletions=yes")
        self.assertIn("replication.follow_deletions=yes", wanted)
        self.umount()
        self.assertEqual(self.segfs("config", self.image), wanted)


class Reaching(Pair):
    def test_serving_does_not_keep_the_mount_busy(self):
        self.serve()
        self.follow()
        self.catch_up()
        self.remount()
        self.file.write_text("after")
        self.catch_up()

    def test_copies_of_an_image_are_told_apart(self):
        self.umount()
        self.command("cp", "--sparse=always", self.image, "twin.img")
        self.mount()
        self.segfs("mount", "twin.img", self.past)
        self.file.write_text("only here")
        self.serve()
        self.follow(mounted=True)
        self.catch_up()
        self.assertEqual(describe(self.copy), describe(self.mnt))

    def test_commands_reach_a_follower_that_has_no_mount(self):
        self.file.write_bytes(noise(MIB))
        self.serve()
        follower = self.follow("--size", "32M")
        tid = self.catch_up()
        self.assertGreaterEqual(self.segfs("sync", self.slave), tid)
        self.segfs("snapshot", "create", self.slave, "mine", "--at", tid)
        self.assertIn("mine", self.segfs("snapshot", "list", self.slave))
        self.assertIn("retention.all=7d", self.segfs("config", self.slave, "retention.all=1w"))
        for args in (("prune", "--all"), ("repack", "--all"), ("scrub",), ("info", "--segments")):
            self.segfs(*args, self.slave)
        self.assertEqual(self.segfs("digest", self.slave), self.segfs("digest", self.mnt))
        self.refused("rollback", self.slave, "mine", says="it is a slave")

        self.file.write_bytes(noise(32 * MIB, 1))
        self.segfs("sync", self.mnt)
        self.wait_until(lambda: self.info(self.slave)["receiving"])
        self.command(self.program, "volume", "grow", self.slave, "--size", "256M")
        self.catch_up()
        self.assertEqual(self.segfs("digest", self.slave), self.segfs("digest", self.mnt))
        self.assertIsNone(follower.poll())
