"""A mounted master with one slave, which is watched through `segfs info`."""
import fcntl
import json
import os
import socket
import struct
import subprocess

from harness import libc
from replicate_case import Replicating

CLONE_NEWNET = 0x40000000
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


def free_address():
    """Root gets a network of its own, where no other test can take the port first."""
    if os.geteuid() == 0:
        libc("unshare", CLONE_NEWNET)
    with socket.socket() as probe:
        if os.geteuid() == 0:
            fcntl.ioctl(probe, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
        probe.bind(("127.0.0.1", 0))
        return "%s:%d" % probe.getsockname()


class Pair(Replicating):
    """The server's address is fixed, so that a follower can start first."""

    def setUp(self):
        super().setUp()
        self.address = free_address()

    def serve(self):
        return super().serve(listen=self.address)

    def slave_info(self, target):
        done = self.command(self.program, "info", "--json", target, check=False)
        return json.loads(done.stdout or "{}")

    def follow(self, *args, mounted=False):
        """Returns the process, once it answers."""
        self.following = super().follow(*args, *(("--mount", self.copy) if mounted else ()))
        self.shown = self.copy if mounted else self.slave
        self.await_from(self.following, lambda: self.slave_info(self.shown))
        return self.following

    def catch_up(self):
        """Returns the master's TID, once the slave shows that."""
        tid = self.segfs("sync", self.mnt)
        self.await_from(self.following, lambda: self.slave_info(self.shown).get("tid", "") >= tid)
        return tid

    def half_receive(self):
        stream = subprocess.run([self.program, "send", self.mnt], env=self.env, check=True,
                                stdout=subprocess.PIPE).stdout
        (self.dir / "stream").write_bytes(stream[:len(stream) // 2])
        with open(self.dir / "stream") as half:
            done = self.command(self.program, "receive", self.slave, stdin=half, check=False)
        self.assertEqual(done.returncode, 1, done.stderr)
