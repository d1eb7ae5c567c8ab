"""segfs pieces, as a user runs it."""
import datetime
import json
import os
import signal
import subprocess

from harness import MIB, TIMEOUT, Case, noise

A, B, C = (f"{number:064x}" for number in range(3))


def now():
    return datetime.datetime.now(datetime.timezone.utc).isoformat()


class Pieces(Case):
    def setUp(self):
        super().setUp()
        self.mkfs(size="64M")

    def raw(self, *args, data=b"", status=0):
        done = subprocess.run([self.program, "pieces", *args], input=data, capture_output=True,
                              env=self.env, cwd=self.dir, timeout=TIMEOUT)
        self.assertEqual(done.returncode, status, done.stderr)
        return done

    def do(self, action, *args, space="one", **options):
        return self.raw(action, self.image, space, *args, **options).stdout

    def fails(self, action, *args, **options):
        self.refused("pieces", action, self.image, "one", *args, **options)

    def count(self, action, *args):
        return json.loads(self.do(action, "--json", *args))["pieces"]

    def make_filter(self, *ids, space="one"):
        text = "\ufeff" + "".join(f" {each}\r\n\n" for each in ids)
        made = self.raw("filter", space, "--bits=64", data=text.encode()).stdout
        (self.dir / "filter").write_bytes(made)
        return made

    def test_the_life_of_a_piece(self):
        data = noise(4 * MIB)
        (self.dir / "file").write_bytes(data)
        self.do("put", A, "file")
        self.do("put", A, space="two", data=b"other")
        self.assert_bytes(self.do("get", A), data)
        self.assertEqual(self.do("get", A, "--offset=3M", "--length=9"), data[3 * MIB:][:9])
        self.fails("get", A, "--offset=5M", says="beyond the end")
        self.fails("put", A, "file", says="has this id already")
        self.do("trash", A)
        self.fails("get", A, says="in the trash")
        self.assertEqual(self.do("exists", A, B, status=1), f"{A} trashed\n{B} absent\n".encode())
        self.do("restore", A)
        self.assertEqual(json.loads(self.do("exists", A, "--json")), {A: "present"})
        self.fails("delete", B, A, says=f"{B}: no such piece")
        self.fails("get", A, says="no such piece")
        self.assertEqual(self.do("get", A, space="two"), b"other")
        self.assert_clean()

    def test_collection_and_expiry_give_space_back(self):
        self.do("put", A, "--expires=30d", data=b"kept")
        self.do("put", B, data=noise(4 * MIB))
        cutoff = now()
        self.do("put", C, "--expires=2020-01-01", data=noise(4 * MIB))
        self.fails("get", C, says="expired")
        self.make_filter(A)
        with self.unchanged(self.image):
            self.assertEqual(self.do("gc", "filter", "--before", cutoff, "--dry-run"),
                             b"would trash 1 piece, 4.0 MiB\n")
        self.assertEqual(self.count("gc", "filter", "--before", cutoff), 1)
        self.assertEqual(self.count("restore-all"), 1)
        self.assertEqual(self.count("gc", "filter", "--before", cutoff), 1)
        self.assertEqual(self.count("empty", "--before=7d"), 1)
        self.assertEqual(json.loads(self.do("stat", "--json")),
                         {"pieces": 1, "bytes": 4, "trash_pieces": 1, "trash_bytes": 4 * MIB})
        before = self.info(self.image)["free_bytes"]
        self.assertEqual(self.count("empty"), 1)
        self.segfs("repack", self.image)
        self.do("put", B, data=b"new")
        self.assertGreater(self.info(self.image)["free_bytes"], before + 3 * MIB)
        self.assertEqual(self.do("get", A), b"kept")

    def test_export_refuses_a_store(self):
        self.do("put", A, data=b"kept")
        done = self.command(self.program, "export", self.image, check=False)
        self.assertEqual(done.returncode, 1)
        self.assertIn("data beyond 16 PiB; use segfs send", done.stderr)

    def test_bad_input_changes_nothing(self):
        self.do("put", A, data=b"kept")
        (self.dir / "large").write_bytes(bytes(4 * MIB + 1))
        (self.dir / "short").write_bytes(self.make_filter(B)[:-1])
        self.make_filter(B, space="two")
        with self.unchanged(self.image):
            self.fails("put", B, "large", says="at most 4 MiB")
            self.fails("put", B, "missing", says="missing: No such file")
            for args, says in ((("delete", A, "\x1b[2J"), r"\\x1b\[2J' is not an id"),
                               (("put", B, "--expires=soon"), "not a time"),
                               (("gc", "filter"), "--before TIME"),
                               (("gc", "filter", "--before=2200-01-01"), "not a past time"),
                               (("delete", A, "--dry-run"), "does not go with delete"),
                               (("stat", "--cache=1K"), "at least 64K"),
                               (("shred", A), "not an action")):
                self.fails(*args, says=says, status=2)
            for expiry in ("999y", "0d", "1h ago", "00:00", "0001-01-01T00:00:00Z"):
                self.fails("put", B, "--expires", expiry, says="not a time", status=2)
            self.refused("pieces", "stat", self.image, "../one", says="namespace", status=2)
            self.refused("pieces", "stat", self.image, "two", says="nothing was ever put")
        self.refused("pieces", "filter", "one", input="", says="no ids")
        self.refused("pieces", "filter", "one", input=f"{A}\n{B[1:]}", says="line 2 is not an id")
        self.fails("gc", "short", "--before", now(), says="damaged")
        self.fails("gc", "filter", "--before", now(), says="another namespace")
        self.make_filter(B)
        self.fails("gc", "filter", "--before", now(), says="older than the cut-off")
        self.assertEqual(self.do("get", A), b"kept")

    def test_a_batch_replies_to_each_request(self):
        self.do("put", C, data=b"old")
        cutoff = now()
        keep = self.make_filter(A)
        talk = [(f"put {A} 5\r\nhello", "ok\n"), (f"\nput {B} 0 1h\n", "ok\n"),
                (f"get {A} 1 3\n", "ok 3\nell"), (f"get {B}\n", "ok 0\n"),
                (f"trash {A}\n", "ok\n"), (f"exists {A}\n", "trashed\n"),
                ("stat\n", "ok 2 3 1 5\n"), (f"restore {A}\n", "ok\n"),
                (f"gc {len(keep)} {cutoff}\n{keep.decode('latin-1')}", "ok 1 3\n"),
                ("empty\n", "ok 1 3\n"), (f"delete {C}\n", "absent\n"), ("sync\n", "ok\n"),
                (f"put {A} 1\nx", "error a piece has this id already; delete it first\n"),
                ("use two\n", "ok\n"), (f"get {A}\n", "absent\n")]
        requests, replies = ("".join(side).encode("latin-1") for side in zip(*talk))
        self.assertEqual(self.do("batch", data=requests, status=1), replies)

    def test_a_bad_request_ends_a_batch(self):
        self.do("put", A, data=b"kept")
        self.do("trash", A)
        for number, bad in enumerate((f"put {B} 9\nshort", f"put {B} 5M\n", "empty", "get\n",
                                      "empty 1d 2d\n", "empty\0 7d\n", "x" * 9999 + "\n",
                                      "use ..\nempty\n", "gc 2G 1d\n", "shred\nempty\n")):
            with self.subTest(bad[:80]):
                done = self.raw("batch", self.image, "one", status=1,
                                data=f"put {number + 9:064x} 1\nx{bad}".encode())
                self.assertEqual(done.stdout, b"ok\n")
                self.assertRegex(done.stderr, rb"\Asegfs: request 2\b[^\n]+\n\Z")
        self.assertEqual(json.loads(self.do("stat", "--json")),
                         {"pieces": 10, "bytes": 10, "trash_pieces": 1, "trash_bytes": 4})

    def test_a_batch_that_is_stopped_or_killed_keeps_what_it_promised(self):
        for piece, ending, requests in ((A, signal.SIGKILL, ["sync\n"]), (B, signal.SIGTERM, [])):
            batch = self.start(self.program, "pieces", "batch", self.image, "one",
                               stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                               stderr=subprocess.PIPE)
            for request in (f"put {piece} 4\nkept", *requests):
                os.write(batch.stdin.fileno(), request.encode())
                self.assertEqual(batch.stdout.readline(), "ok\n")
            self.assertEqual(self.do("get", A), b"kept")
            batch.send_signal(ending)
            batch.communicate(timeout=TIMEOUT)
            self.assertEqual(self.do("get", piece), b"kept")
        self.assert_clean()

    def test_a_store_can_be_mounted_and_replicated(self):
        self.do("put", A, data=b"kept")
        self.do("put", B, "--expires=2020-01-01", data=b"expired")
        self.command("bash", "-eo", "pipefail", "-c",
                     '"$0" send disk.img | "$0" receive --size 64M copy.img', self.program)
        self.mount()
        self.assertEqual(sorted(os.listdir(self.mnt / "pieces/one")), ["data.v1", "expiry.v1"])
        self.assertEqual(self.do("get", A), b"kept")
        self.umount()
        self.image = self.dir / "copy.img"
        self.assertEqual(self.do("get", A), b"kept")
        self.segfs("replicate", "promote", self.image)
        self.assertEqual(self.count("empty"), 1)
