"""What release 1.0 wrote still opens. Nothing in tests/frozen is ever made again."""
import collections
import errno
import json
import lzma
import re
import struct
import subprocess

import reader
from harness import TIMEOUT, TOP, Case, file_hash, needs_root

FROZEN = TOP / "tests/frozen"
EXPECTED = json.loads((FROZEN / "expected.json").read_text())
FILE_TYPES = set(range(reader.INODE, reader.LOSS + 1))
MENTION = 0
HELLO, WELCOME, FRAME, REQUEST, ACK, QUERY, ANSWER = 1, 2, 4, 5, 7, 8, 9
KEY = "0123456789abcdef" * 4


def unpacked(name):
    return lzma.decompress((FROZEN / f"{name}.xz").read_bytes())


def frames_of(stream):
    at = 0
    while at < len(stream):
        length, kind = struct.unpack_from("<2I", stream, at)
        yield kind, stream[at:at + length]
        at += length


def item_types(frame):
    body, at = frame[16:], 32
    while at < len(body):
        yield body[at + 32]
        at += 51 + struct.unpack_from("<I", body, at + 41)[0] if body[at + 32] else 33


class Frozen(Case):
    def unpack(self, name):
        (self.dir / name).write_bytes(unpacked(name))
        return self.dir / name

    def json(self, *args):
        return json.loads(self.segfs(*args, "--json"))

    def assert_whole(self):
        """Of what is mounted."""
        self.assertEqual(self.segfs("digest", self.mnt), EXPECTED["digest"])
        self.assertEqual({name: file_hash(self.mnt / name) for name in EXPECTED["files"]},
                         EXPECTED["files"])
        self.assertEqual({each["name"]: {"tid": each["tid"], "digest": self.segfs(
            "digest", "--at", each["name"], self.mnt)}
            for each in self.json("snapshot", "list", self.mnt)}, EXPECTED["snapshots"])
        self.assertEqual([each["tid"] for each in self.json("history", self.mnt / "notes")],
                         EXPECTED["history"])
        self.refused("digest", "--at", EXPECTED["pruned"], self.mnt, says="pruned")
        self.assertFalse((self.mnt / ".segfs/snapshots/second/secret").exists())
        with self.fails_with(errno.EIO):
            (self.mnt / f"doomed@@{EXPECTED['lost_at']}").read_bytes()


class Volume(Frozen):
    def setUp(self):
        super().setUp()
        self.image = self.unpack("volume.img")

    def test_the_files_are_those_of_the_release(self):
        self.command("env", "-C", FROZEN, "sha256sum", "--strict", "-c", "SHA256SUMS")

    def test_it_has_every_kind_of_record_and_was_not_unmounted(self):
        with open(self.image, "rb") as file:
            volume = reader.Volume(file)
            records = [record for serial in volume.logs() + volume.packed()
                       for record in volume.table(serial, 0)]
            self.assertEqual({record.type for record in records}, FILE_TYPES | {
                reader.LABEL, reader.COMMIT, reader.PAD, reader.MASTER, reader.FORWARD,
                reader.SHARED, reader.SNAPSHOT, reader.EPOCH, reader.LOCAL, reader.GAP})
            self.assertEqual({record.codec for record in records}, {0, 1, 2})
            carriers = collections.Counter(volume.segments[each].id for each in volume.logs())
            self.assertGreater(max(carriers.values()), 1, "no virtual segment")
            self.assertTrue(any(volume.segments[each].header.carried_count
                                for each in volume.packed()))
            unreplayed = volume.commits(reader.Position.parse(volume.checkpoint().position))
            self.assertTrue(any(commit.count for commit in unreplayed))

    def test_it_reads_with_and_without_its_index(self):
        with self.unchanged(self.image):
            self.assert_clean()
            self.assertEqual(self.info(self.image)["tid"], EXPECTED["tid"])
            config = self.json("config", self.image)
            self.assertLessEqual(EXPECTED["config"].items(), config.items())
            self.mount("-o", "ro")
            self.assert_whole()
            self.segfs("mount", "-o", "noindex", self.image, self.past)
            for name, digest in EXPECTED["files"].items():
                self.assertEqual(file_hash(self.past / name), digest, name)

    def test_it_can_be_written_repacked_and_rebuilt(self):
        self.mount()
        self.assert_whole()
        (self.mnt / "new").write_text("new")
        self.segfs("rollback", self.mnt, EXPECTED["tid"])
        self.segfs("repack", "--all", self.mnt)
        self.umount()
        self.assert_clean()
        done = self.command(self.program, "fsck", "--rebuild-index", self.image, check=False)
        self.assertEqual(done.returncode, 1, done.stdout)
        self.mount()
        self.assert_whole()

    def test_a_volume_of_two_devices(self):
        self.image = f"{self.unpack('pair-b.img')},{self.unpack('pair-a.img')}"
        self.mount()
        self.assertEqual(self.segfs("digest", self.mnt), EXPECTED["pair_digest"])
        self.umount()
        self.assert_clean()

    def test_a_piece_store_and_its_filter(self):
        def pieces(action, *args):
            return self.segfs("pieces", action, "store.img", "one", *args)

        self.unpack("store.img")
        ids = [f"{number:064x}" for number in range(5)]
        pieces("gc", self.unpack("keep.filter"), "--before", EXPECTED["cutoff"])
        counts = json.loads(pieces("stat", "--json"))
        self.assertEqual((counts["pieces"], counts["trash_pieces"]), (2, 2))
        pieces("restore", ids[3], ids[4])
        for number in range(1, 5):
            self.assertEqual(pieces("get", ids[number]) + "\n", f"piece {number}\n" * 20000)


class Stream(Frozen):
    def test_they_have_every_kind_of_frame_and_item(self):
        frames = [*frames_of(unpacked("whole.stream")), *frames_of(unpacked("later.stream"))]
        self.assertEqual({kind for kind, _ in frames}, set(range(1, 8)))
        self.assertEqual({each for kind, raw in frames if kind == 5 for each in item_types(raw)},
                         FILE_TYPES | {MENTION})

    def test_they_make_a_slave(self):
        for name in ("whole.stream", "later.stream"):
            with open(self.unpack(name), "rb") as stream:
                tid = self.segfs("receive", self.image, stdin=stream)
        self.assertEqual(tid, EXPECTED["tid"])
        self.assert_clean()
        self.segfs("replicate", "promote", self.image)
        self.mount()
        self.assert_whole()


@needs_root
class Network(Frozen):
    """The other end speaks the bytes of protocol 1, through OpenSSL's own programs."""

    def setUp(self):
        super().setUp()
        self.isolate_network()
        (self.dir / "key").write_text(KEY)
        (self.dir / "key").chmod(0o600)

    def peer(self, *args):
        self.other = self.start("openssl", *args, "127.0.0.1:7440", "-psk_identity", "segfs",
                                "-psk", KEY, "-tls1_3", "-quiet", stdin=subprocess.PIPE,
                                stdout=subprocess.PIPE)
        self.addCleanup(self.other.terminate)

    def replicate(self, *args):
        process = self.start(self.program, "replicate", *args, "127.0.0.1:7440", "--key", "key",
                             stdout=subprocess.PIPE)
        self.addCleanup(process.wait, TIMEOUT)
        self.addCleanup(process.terminate)
        return process

    def say(self, kind, body):
        self.other.stdin.buffer.write(struct.pack("<2I", kind, len(body)) + body)
        self.other.stdin.flush()

    def hear(self, wanted):
        while True:
            kind, length = struct.unpack("<2I", self.other.stdout.buffer.read(8))
            body = self.other.stdout.buffer.read(length)
            if kind == wanted:
                return body
            self.assertIn(kind, (6, ACK), body)  # the heartbeats

    def call_server(self, purpose):
        self.replicate("serve", self.unpack("volume.img"), "--listen").stdout.readline()
        self.peer("s_client", "-connect")
        self.say(HELLO, struct.pack("<8sHBBI64s", b"segfsnet", 1, purpose, 0, 300000, b"old"))
        self.assertEqual(struct.unpack("<2IQ", self.hear(WELCOME))[0], 1)

    def test_an_old_slave_follows(self):
        self.call_server(1)
        frames = [self.hear(FRAME)]
        self.say(REQUEST, bytes(64) + struct.pack("<2Q", 0, 1))
        while frames[-1][4] != 7 or not frames[-1][24] & 2:
            frames.append(self.hear(FRAME))
        self.assertEqual(frames[0][16:28], b"SEGFSSTR\1\0\0\0")
        (self.dir / "stream").write_bytes(b"".join(frames))
        with open(self.dir / "stream", "rb") as stream:
            self.segfs("receive", self.image, stdin=stream)
        self.assertEqual(self.segfs("digest", self.image), EXPECTED["digest"])

    def test_an_old_scrub_is_answered(self):
        self.call_server(2)
        family, root = unpacked("whole.stream")[32:48], (reader.ROOT, reader.ONES)
        self.say(QUERY, struct.pack("<2I3B5x16s8Q", 1, 2, 2, 0, 1, family, 0, reader.ONES,
                                    *root, 0, *root, reader.ONES))
        answer = self.hear(ANSWER)
        self.assertEqual(struct.unpack_from("<2IB", answer), (1, 1, 0))
        inode = reader.Record.parse(answer, 48, 0, 0, 0)
        self.assertEqual((*inode[:2], inode.type), (*root, reader.INODE))
        self.assertEqual(reader.h32(answer[-inode.length:]), inode.sum)

    def test_an_old_master_is_followed(self):
        self.peer("s_server", "-nocert", "-accept")
        self.replicate("follow", self.image, "--from")
        self.assertEqual(struct.unpack("<8sHBBI64s", self.hear(HELLO))[:3], (b"segfsnet", 1, 1))
        greeting, *rest = (raw for _, raw in frames_of(unpacked("whole.stream")))
        tid, = struct.unpack_from("<Q", greeting, 16 + 120)
        self.say(WELCOME, struct.pack("<2IQ", 1, 300000, tid))
        self.say(FRAME, greeting)
        self.assertEqual(len(self.hear(REQUEST)), 80)
        for frame in rest:
            self.say(FRAME, frame)
        while struct.unpack("<QI", self.hear(ACK)) != (tid, 0):
            pass
        self.assertEqual(self.segfs("digest", "--at", "fifth", self.image),
                         EXPECTED["snapshots"]["fifth"]["digest"])


class Interface(Frozen):
    def test_every_option_is_still_there(self):
        for command, options in EXPECTED["options"].items():
            found = re.findall(r"--[a-z-]+", self.segfs(*command.split(), "--help"))
            self.assertLessEqual(set(options), set(found), command)

    def test_every_json_field_is_still_there(self):
        self.image = self.unpack("volume.img")
        self.mount()
        for command, fields in EXPECTED["fields"].items():
            found = re.findall(r'"([\w.]+)":', self.segfs(*command.split(), "--json"))
            self.assertLessEqual(set(fields), set(found), command)
