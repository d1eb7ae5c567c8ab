"""A mounted master, and the means to give it a slave."""
import fcntl
import json
import os
import socket
import struct
import subprocess

from harness import Mounted, libc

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


class Pair(Mounted):
    def setUp(self):
        super().setUp()
        self.slave, self.copy, self.key = (self.dir / n for n in ("slave.img", "copy", "key"))
        self.copy.mkdir()
        self.address = free_address()
        self.command(self.program, "replicate", "keygen", self.key)

    def replicate(self, *args):
        """Its messages go to our standard error, which is shown if the test fails."""
        return self.start(self.program, "replicate", *args, "--key", self.key)

    def await_from(self, process, condition):
        def holds():
            self.assertIsNone(process.poll(), f"{process.args} has ended")
            return condition()

        self.wait_until(holds)

    def is_listening(self):
        host, port = self.address.split(":")
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    def serve(self):
        server = self.replicate("serve", self.mnt, "--listen", self.address)
        self.await_from(server, self.is_listening)
        return server

    def slave_info(self, target):
        done = self.command(self.program, "info", "--json", target, check=False)
        return json.loads(done.stdout or "{}")

    def follow(self, *args, mounted=False):
        """Returns the process, once it answers."""
        self.following = self.replicate("follow", self.slave, "--from", self.address, *args,
                                        *(("--mount", self.copy) if mounted else ()))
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
