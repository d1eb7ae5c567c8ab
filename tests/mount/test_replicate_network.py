"""Keys, TLS, the bounds on a server, and networks that fail."""
import contextlib
import signal
import socket
import ssl
import stat
import struct
import subprocess
import threading
import time

from harness import KIB, MIB, TIMEOUT, needs_root
from replicate_case import Replicating

HELLO, ACK, STATUS = 1, 7, 0x101


def message(kind, body=b""):
    return struct.pack("<II", kind, len(body)) + body


def hello(version=1):
    return message(HELLO, struct.pack("<8sHBBI64s", b"segfsnet", version, 1, 0, 30000, b"test"))


class Keys(Replicating):
    def test_keygen_is_private_and_never_overwrites(self):
        self.assertEqual(stat.S_IMODE(self.key.stat().st_mode), 0o600)
        self.assertRegex(self.key.read_text(), r"\A[0-9a-f]{64}\n\Z")
        with self.unchanged(self.key):
            self.refused("replicate", "keygen", self.key, says="already exists")
        self.segfs("replicate", "keygen", "other")
        self.assertNotEqual((self.dir / "other").read_text(), self.key.read_text())

    def test_a_key_survives_editors(self):
        self.serve()
        digits = self.key.read_text().strip()
        for text in (f"\ufeff {digits} \r\n\r\n".encode(), f"{digits}\r\n".encode("utf-16"),
                     f"# backup\n'{digits[:32].upper()}\n\t{digits[32:]}'".encode()):
            self.key.write_bytes(text)
            self.once()
        for text in ("", digits[1:], digits + "0", "g" + digits[1:], digits + " " * 5000):
            self.key.write_text(text)
            self.refused(*self.once_args(), says="not a key")

    def test_a_wrong_key_gets_nothing(self):
        self.fill(1)
        server = self.serve()
        wire = self.relay()
        self.key.unlink()
        self.segfs("replicate", "keygen", self.key)
        self.refused(*self.once_args(), says="wrong key")
        self.assertEqual(self.follow().wait(TIMEOUT), 1)
        self.await_log(server, "wrong key")
        self.assertLess(wire.passed, 100)
        self.assertFalse(self.slave.exists())

    def test_bad_usage(self):
        key = ("--key", self.key)
        for args, says in (
                ((), "usage"), (("lead",), "not keygen"),
                (("serve", self.mnt, *key), "--listen is required"),
                (("serve", self.mnt, "--listen", "127.0.0.1:0"), "--key is required"),
                (("serve", self.mnt, "--max-connections", "0"), "not a number"),
                (("follow", self.slave, *key), "--from is required"),
                *((("follow", self.slave, "--from", address), "not HOST:PORT")
                  for address in ("localhost", ":1", "::1:1", "localhost:0", "localhost:65536")),
                (("follow", self.slave, "--bwlimit", "fast"), "not bytes a second"),
                (("follow", self.slave, "--timeout", "0.01s"), "not a time"),
                (("follow", self.slave, "--segment-size", "3M"), "power of two"),
                (("status", "--max-lag", "soon", self.mnt), "not a time")):
            self.refused("replicate", *args, says=says, status=2)
        for action in ("keygen", "serve", "follow", "status", "promote"):
            self.assertRegex(self.segfs("replicate", action, "--help"),
                             f"Example:\n  segfs replicate {action}")
        self.refused("replicate", "serve", self.copy, "--listen", "127.0.0.1:0", *key,
                     says="neither a segfs mount")
        self.refused("replicate", "serve", self.mnt, "--listen", self.serve().address, *key,
                     says="already in use")


class Tls(Replicating):
    def speak(self, *args, data=b""):
        """Returns what our server sends to OpenSSL's own client, which has the key."""
        return subprocess.run(
            ["openssl", "s_client", "-connect", self.address, "-psk_identity", "segfs",
             "-psk", self.key.read_text().strip(), "-ign_eof", *args],
            input=data, capture_output=True, timeout=TIMEOUT).stdout

    def test_only_tls_1_3_with_a_fresh_key_exchange_and_no_tickets(self):
        self.serve()
        said = self.speak("-allow_no_dhe_kex", "-msg", data=hello(version=2))
        self.assertIn(b"Reused, TLSv1.3", said)
        self.assertIn(b"Temp Key: X25519", said)
        self.assertNotIn(b"NewSessionTicket", said)
        self.assertIn(b"speaks version 1 of the protocol", said)
        self.assertIn(b"Cipher is (NONE)", self.speak("-tls1_2", data=hello(version=2)))

    def test_a_client_without_the_key_gets_nothing(self):
        server = self.serve()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        with socket.create_connection(self.address.split(":")) as plain:
            with self.assertRaises(OSError):
                context.wrap_socket(plain)
        self.await_log(server, "handshake failed")

    def test_a_trusted_certificate_is_no_key(self):
        self.command("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj",
                     "/CN=127.0.0.1", "-keyout", "private.pem", "-out", "public.pem")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.dir / "public.pem", self.dir / "private.pem")
        self.env["SSL_CERT_FILE"] = str(self.dir / "public.pem")

        def answer():
            with listener.accept()[0] as plain, contextlib.suppress(OSError):
                context.wrap_socket(plain, server_side=True).close()

        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.address = "%s:%d" % listener.getsockname()
            threading.Thread(target=answer, daemon=True).start()
            self.refused(*self.once_args(), says="certificate instead of the key")

    def test_bad_messages_end_only_their_session(self):
        self.serve()
        for data, says in ((struct.pack("<II", HELLO, MIB + 1), b"too long"),
                           (message(STATUS), b"must start with a hello"),
                           (message(HELLO, hello()[8:] + b"x"), b"unexpected message")):
            self.assertIn(says, self.speak("-quiet", data=data))
        self.speak("-quiet", data=hello() + message(ACK, struct.pack("<QI", 1 << 62, 0)))
        self.assertEqual(self.status(self.mnt)["slaves"], [])
        self.once()

    def test_a_changed_byte_is_caught_and_fetched_again(self):
        self.fill(3)
        self.serve()
        wire = self.relay()
        wire.flip_at = 2 * MIB
        self.once()
        self.assertIsNone(wire.flip_at)
        self.assert_same()


class Bounds(Replicating):
    def connect(self):
        return self.enterContext(socket.create_connection(self.address.split(":"), TIMEOUT))

    def test_idle_connections_lock_nobody_out_and_do_not_fill_the_log(self):
        server = self.serve("--max-connections", "1")
        idle = [self.connect() for _ in range(200)]
        self.once()
        self.assertEqual(idle[0].recv(1), b"")
        self.assertLess(len(server.log().splitlines()), 50)

    def test_a_handshake_has_a_time_limit_on_both_ends(self):
        server = self.serve("--timeout", "0.1s")
        self.assertEqual(self.connect().recv(1), b"")
        self.await_log(server, "took too long")
        with socket.create_server(("127.0.0.1", 0)) as mute:
            self.address = "%s:%d" % mute.getsockname()
            self.refused(*self.once_args("--timeout", "0.1s"), says="timed out")

    def test_connections_are_limited(self):
        self.serve("--max-connections", "1")
        first, other = self.follow(), self.dir / "other.img"
        self.await_level(first)
        self.refused(*self.once_args(volume=other), says="limit of 1 connections")
        second = self.follow(volume=other)
        self.stop(first)
        self.await_level(second, volume=other)

    def test_bandwidth_is_limited_on_either_end(self):
        self.fill(1)
        limit = ("--bwlimit", "2M")
        for name, serving, following in (("a", limit, ()), ("b", (), limit)):
            self.serve(*serving)
            start = time.monotonic()
            taken = self.once(*following, volume=self.dir / name)
            # A slow machine can only make this longer.
            self.assertGreater(time.monotonic() - start, (taken - 256 * KIB) / (2 * MIB))

    def test_once_fails_where_nothing_listens(self):
        with socket.socket() as reserved:
            reserved.bind(("127.0.0.1", 0))
            self.address = "%s:%d" % reserved.getsockname()
            self.refused(*self.once_args(), says="connection refused")
        self.assertFalse(self.slave.exists())

    def test_heartbeats_find_a_silent_peer(self):
        server = self.serve("--timeout", "1s")
        follower = self.follow("--timeout", "1s")
        self.await_level(follower)
        self.await_from(follower, self.first_slave)
        server.send_signal(signal.SIGSTOP)
        self.await_from(follower, lambda: self.source()["state"] == "disconnected")
        self.wait_until(lambda: self.first_slave()["state"] == "disconnected")
        server.send_signal(signal.SIGCONT)
        self.put("later")
        self.await_level(follower)


@needs_root
class Namespaces(Replicating):
    """The test's own network is a new one too, so nothing here reaches the machine's."""

    def setUp(self):
        super().setUp()
        self.isolate_network()

    def test_ipv4_and_ipv6(self):
        self.put("file")
        self.serve(listen="[::1]:0")
        self.assertRegex(self.address, r"\A\[::1\]:")
        self.once()
        self.assertRegex(self.first_slave()["address"], r"\A\[::1\]:")
        self.serve(listen=":7440")
        for self.address in ("127.0.0.1:7440", "[::1]:7440", "localhost:7440"):
            self.once()
        self.assert_same()

    def test_a_partition(self):
        holder = self.start("unshare", "--net", "sh", "-c", "echo; exec cat",
                            stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        holder.stdout.readline()
        there = ("nsenter", "--target", str(holder.pid), "--net")
        self.command("ip", "link", "add", "name", "near", "type", "veth",
                     "peer", "name", "far", "netns", str(holder.pid))
        for prefix, name, address in (((), "near", "192.0.2.1/30"), (there, "far", "192.0.2.2/30")):
            self.command(*prefix, "ip", "address", "add", address, "dev", name)
            self.command(*prefix, "ip", "link", "set", name, "up")
        self.fill(2)
        self.serve("--timeout", "1s", listen="192.0.2.1:0")
        follower = self.follow("--timeout", "1s", prefix=there)
        tid = self.await_level(follower)
        self.await_from(follower, lambda: self.first_slave().get("cursor") == tid)

        self.command("ip", "link", "set", "near", "down")
        self.put("meanwhile")
        self.await_from(follower, lambda: self.source()["state"] == "disconnected")
        self.wait_until(lambda: self.first_slave()["state"] == "disconnected")
        self.assertGreater(self.first_slave()["lag_tids"], 0)
        for fs in (self.mnt, self.slave):
            self.wait_until(lambda: not self.status(fs, "--max-lag", "0.5s")["healthy"])
        self.assertEqual(self.source()["cursor"], tid)

        self.command("ip", "link", "set", "near", "up")
        self.await_level(follower)
        self.assertLess(self.source()["bytes"], 3 * MIB)
        self.assert_same()
