"""A mounted master with a key, and the means to serve it, follow it and get in between."""
import contextlib
import json
import mmap
import os
import re
import socket
import subprocess
import threading

from harness import MIB, TIMEOUT, Mounted, noise


class Relay:
    """Stands between slaves and a server. It counts what they are sent, and can hold that up."""

    def __init__(self, server):
        host, port = server.rsplit(":", 1)
        self.server = (host, int(port))
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = "%s:%d" % self.listener.getsockname()
        self.changed = threading.Condition()
        self.passed, self.limit, self.flip_at = 0, None, None
        self.sockets = []
        threading.Thread(target=self.accept, daemon=True).start()

    def allow(self, more=None):
        """So many more bytes, or with None any number. The count starts again."""
        with self.changed:
            self.passed, self.limit = 0, more
            self.changed.notify_all()

    def cut(self):
        with self.changed:
            for end in self.sockets:
                with contextlib.suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)
            self.sockets = []
            self.changed.notify_all()

    def accept(self):
        while True:
            client, _ = self.listener.accept()
            try:
                server = socket.create_connection(self.server)
            except OSError:
                client.close()
                continue
            with self.changed:
                self.sockets += [client, server]
            for ends in ((client, server, False), (server, client, True)):
                ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self.carry, args=ends, daemon=True).start()

    def admit(self, source, data):
        with self.changed:
            self.changed.wait_for(lambda: self.limit is None or self.passed < self.limit
                                  or source not in self.sockets)
            if source not in self.sockets:
                raise ConnectionAbortedError
            if self.flip_at is not None and self.passed >= self.flip_at:
                data, self.flip_at = data[:-1] + bytes([data[-1] ^ 1]), None
            self.passed += len(data)
        return data

    def carry(self, source, sink, counted):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(self.admit(source, data) if counted else data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


class Replicating(Mounted):
    def setUp(self):
        super().setUp()
        self.slave, self.copy, self.key = (self.dir / n for n in ("slave.img", "copy", "key"))
        self.copy.mkdir()
        self.segfs("replicate", "keygen", self.key)
        self.address = None

    def daemon(self, *args, prefix=(), **options):
        path = self.dir / f"log{len(self.processes)}"
        with open(path, "w") as log:
            process = self.start(*prefix, self.program, "replicate", *args, "--key", self.key,
                                 stderr=log, **options)
        process.log = path.read_text
        # Only a process that exits by itself is checked for leaks.
        self.addCleanup(process.wait, TIMEOUT)
        self.addCleanup(process.terminate)
        return process

    def serve(self, *args, fs=None, listen="127.0.0.1:0"):
        """Its address becomes the one that slaves use."""
        server = self.daemon("serve", fs or self.mnt, "--listen", listen, *args,
                             stdout=subprocess.PIPE)
        found = re.fullmatch(r"listening on (\S+:\d+)\n", server.stdout.readline())
        self.assertTrue(found, server.log())
        self.address = server.address = found[1]
        return server

    def relay(self):
        relay = Relay(self.address)
        self.address = relay.address
        return relay

    def follow(self, *args, volume=None, **options):
        return self.daemon("follow", volume or self.slave, "--from", self.address, *args, **options)

    def once_args(self, *args, volume=None):
        return ("replicate", "follow", volume or self.slave, "--from", self.address,
                "--key", self.key, "--once", *args)

    def once(self, *args, volume=None):
        """Returns the bytes that it took."""
        return json.loads(self.segfs(*self.once_args("--json", *args, volume=volume)))["bytes"]

    def status(self, fs, *args):
        """Empty while there is no such volume."""
        done = self.command(self.program, "replicate", "status", "--json", *args, fs, check=False)
        status = json.loads(done.stdout or "{}")
        self.assertEqual(done.returncode, 0 if status.get("healthy") else 1, done.stderr)
        return status

    def source(self, volume=None):
        return self.status(volume or self.slave).get("source") or {}

    def first_slave(self):
        return (self.status(self.mnt)["slaves"] or [{}])[0]

    def await_from(self, process, condition):
        def holds():
            if process.poll() is not None:
                self.fail(f"{process.args} exited with {process.returncode}: {process.log()}")
            return condition()

        self.wait_until(holds)

    def await_log(self, process, text):
        self.await_from(process, lambda: text in process.log())

    def await_level(self, follower, master=None, volume=None):
        tid = self.segfs("sync", master or self.mnt)
        self.await_from(follower, lambda: self.source(volume).get("cursor", "") >= tid)
        return tid

    def stop(self, process):
        process.terminate()
        self.assertEqual(process.wait(TIMEOUT), 0, process.log())

    def assert_same(self, *at, master=None, volume=None):
        at = ("--at", *at) if at else ()
        self.assertEqual(self.segfs("digest", *at, volume or self.slave),
                         self.segfs("digest", *at, master or self.image))

    def put(self, name, data=b"data", under=None):
        """Returns once fsync has."""
        with self.opened((under or self.mnt) / name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
            os.write(fd, data)
            os.fsync(fd)

    def spoil(self, image, *contents):
        """Changes one stored byte of each of these, which must not compress."""
        with open(image, "r+b") as file, mmap.mmap(file.fileno(), 0) as whole:
            for data in contents:
                at = whole.find(data[1000:1064])
                self.assertGreater(at, 0)
                whole[at] ^= 1

    def fill(self, mebibytes, seed=0):
        for i in range(mebibytes):
            (self.mnt / f"noise{seed}-{i}").write_bytes(noise(MIB, seed * 1000 + i))
        return self.segfs("sync", self.mnt)
