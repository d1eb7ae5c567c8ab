"""send and receive, and the changes that have broken them on other filesystems."""
import os
import pty
import subprocess

from harness import (ALICE, KEEP_SIZE, KIB, MIB, PUNCH_HOLE, TIMEOUT, describe, fallocate,
                     needs_root, noise)
from replicate_case import Replicating


class Piped(Replicating):
    def send(self, *args, fs=None):
        done = subprocess.run([self.program, "send", *args, fs or self.mnt], env=self.env,
                              capture_output=True, timeout=TIMEOUT)
        self.assertEqual((done.returncode, done.stderr), (0, b""))
        return done.stdout

    def as_input(self, stream):
        (self.dir / "stream").write_bytes(stream)
        return self.enterContext(open(self.dir / "stream"))

    def receive(self, stream, *args, volume=None):
        return self.segfs("receive", *args, volume or self.slave, stdin=self.as_input(stream))

    def rejected(self, stream, says, volume=None):
        self.refused("receive", volume or self.slave, stdin=self.as_input(stream), says=says)

    def pipe(self, *args):
        sender = self.start(self.program, "send", *args, self.mnt, stdout=subprocess.PIPE)
        tid = self.segfs("receive", self.slave, stdin=sender.stdout)
        self.assertEqual(sender.wait(TIMEOUT), 0)
        return tid


class Streams(Piped):
    def test_a_whole_copy_and_then_increments(self):
        self.fill(3)
        with self.opened(self.file, os.O_WRONLY | os.O_CREAT) as fd:
            os.write(fd, b"only in the kernel's cache")
            self.assertEqual(self.pipe(), self.segfs("sync", self.mnt))
            self.assert_same()
        self.assertEqual(self.slave.stat().st_size, self.image.stat().st_size)
        self.pipe()
        self.segfs("snapshot", "create", self.mnt, "sent")
        self.pipe()
        self.put("later")
        self.umount()
        stream = self.send("--since", "sent", fs=self.image)
        self.assertLess(len(stream), 64 * KIB)
        tid = self.receive(stream)
        self.assertEqual(self.receive(stream), tid)
        self.assert_same()
        self.assert_same("sent")
        self.assertTrue(self.status(self.slave)["healthy"])

    def test_since_a_pruned_tid(self):
        self.fill(3)
        tid = self.pipe()
        (self.mnt / "noise0-1").unlink()
        self.put("later")
        self.segfs("prune", "--all", self.mnt)
        self.segfs("repack", "--all", self.mnt)
        self.refused("digest", "--at", tid, self.mnt, says=tid)
        stream = self.send("--since", tid)
        self.assertLess(len(stream), 64 * KIB)
        self.receive(stream)
        self.assert_same()

    def test_streams_in_a_row_and_one_missing(self):
        streams, tid = [self.send()], self.segfs("sync", self.mnt)
        for name in "ab":
            self.put(name)
            streams.append(self.send("--since", tid))
            tid = self.segfs("sync", self.mnt)
        self.rejected(streams[0] + streams[2], "earlier --since")
        self.assertEqual(self.receive(streams[1] + streams[2]), tid)
        self.assert_same()

    def test_an_increment_creates_nothing_of_use(self):
        tid = self.fill(1)
        self.put("later")
        self.rejected(self.send("--since", tid), "earlier --since")
        self.pipe()
        self.assert_same()

    def test_a_truncated_or_altered_stream_leaves_a_whole_tid(self):
        self.put("first")
        tid = self.pipe()
        self.fill(2)
        stream = self.send("--since", tid)
        size = len(stream)
        spoiled = [stream[:length] for length in (0, 7, 200, size // 2, size - 32, size - 1)]
        spoiled += [stream[:at] + bytes([stream[at] ^ 4]) + stream[at + 1:]
                    for at in (0, 5, 40, size // 2, size - 1)]
        expected = self.segfs("digest", "--at", tid, self.mnt)
        for bad in spoiled:
            self.rejected(bad, "stream")
            self.assertEqual(self.segfs("digest", self.slave), expected)
        self.rejected(stream + b"x", "cut short")
        self.assert_same()
        self.segfs("fsck", self.slave)

    def test_nothing_recognisable_is_overwritten(self):
        stream = self.send()
        self.rejected(noise(KIB), "stream")
        self.assertFalse(self.slave.exists())
        self.segfs("mkfs", "--size", "16M", self.slave)
        ext4 = self.blank("ext4.img", 16 * MIB)
        self.command("mkfs.ext4", "-q", ext4)
        for volume, says in ((self.slave, "another filesystem"), (ext4, "holds ext4")):
            with self.unchanged(volume):
                self.rejected(stream, says, volume)
        notes = self.dir / "notes.txt"
        notes.write_text("a file with no signature")
        with self.unchanged(notes):
            self.refused("receive", "--size", "16M", notes, stdin=self.as_input(stream),
                         says="holds data")
        blank = self.blank("blank.img", 32 * MIB)
        self.receive(stream, volume=blank)
        self.assertEqual(blank.stat().st_size, 32 * MIB)
        self.assert_same(volume=blank)

    def test_refusals(self):
        terminal = pty.openpty()[1]
        self.refused("receive", self.slave, stdin=terminal, says="pipe or a file", status=2)
        with open("/dev/full", "w") as full:
            for output, status, says in ((terminal, 2, "not for a terminal"),
                                         (full, 1, "standard output: No space")):
                sender = self.start(self.program, "send", self.mnt, stdout=output,
                                    stderr=subprocess.PIPE)
                self.assertIn(says, sender.stderr.read())
                self.assertEqual(sender.wait(TIMEOUT), status)
        self.refused("send", "--since", "0x7000000000000000", self.mnt, says="the newest is")
        self.refused("send", "--since", "nothing", self.mnt, says="nothing")

    def test_a_stalled_pipe_blocks_no_umount_and_can_be_stopped(self):
        self.fill(8)
        senders = [self.start(self.program, "send", self.mnt, stdout=subprocess.PIPE,
                              stderr=subprocess.PIPE) for _ in range(2)]
        for sender in senders:
            sender.stdout.buffer.peek(1)
        senders[0].terminate()
        self.assertEqual(senders[0].wait(TIMEOUT), 1)
        self.umount()
        self.assertIn("not whole", senders[1].communicate(timeout=TIMEOUT)[1])
        self.assertEqual(senders[1].returncode, 1)


class Awkward(Piped):
    def replicated(self, change):
        """Sends the change as an increment, and leaves the slave mounted on self.copy."""
        tid = self.pipe()
        change()
        self.pipe("--since", tid)
        self.segfs("fsck", self.slave)
        self.segfs("mount", "-o", "ro", self.slave, self.copy)
        self.assertEqual(describe(self.copy), describe(self.mnt))
        self.assert_same(tid)

    def test_a_parent_and_its_child_swap(self):
        (self.mnt / "a/b").mkdir(parents=True)
        self.put("a/outer")
        self.put("a/b/inner")

        def swap():
            (self.mnt / "a/b").rename(self.mnt / "b")
            (self.mnt / "a").rename(self.mnt / "b/b")
            (self.mnt / "b").rename(self.mnt / "a")

        self.replicated(swap)
        self.assertTrue((self.copy / "a/b/outer").exists())

    def test_a_file_takes_the_name_of_its_directory(self):
        (self.mnt / "name").mkdir()
        self.put("name/file")

        def replace():
            (self.mnt / "name/file").rename(self.file)
            (self.mnt / "name").rmdir()
            self.file.rename(self.mnt / "name")

        self.replicated(replace)
        self.assertEqual((self.copy / "name").read_bytes(), b"data")

    def test_a_hole_replaces_data(self):
        self.put("file", noise(MIB))
        self.put("regrown", noise(MIB, 1))

        def punch():
            with self.opened(self.file, os.O_WRONLY) as fd:
                fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 256 * KIB, 512 * KIB)
            os.truncate(self.mnt / "regrown", 0)
            os.truncate(self.mnt / "regrown", MIB)

        self.replicated(punch)
        with self.opened(self.copy / "file", os.O_RDONLY) as fd:
            self.assertEqual(os.lseek(fd, 0, os.SEEK_HOLE), 256 * KIB)
        self.assertEqual((self.copy / "regrown").stat().st_blocks, 0)

    @needs_root
    def test_capabilities_after_chown(self):
        self.put("file")
        self.command("setcap", "cap_net_raw+p", self.file)

        def chown():
            os.chown(self.file, ALICE, ALICE)
            self.command("setcap", "cap_net_raw+p", self.file)

        self.replicated(chown)
        self.assertIn("cap_net_raw", self.command("getcap", self.copy / "file").stdout)

    def test_a_file_is_unlinked_while_open(self):
        with self.opened(self.file, os.O_RDWR | os.O_CREAT) as fd:
            os.write(fd, noise(MIB))

            def unlink():
                self.file.unlink()
                os.write(fd, noise(MIB, 1))

            self.replicated(unlink)
        self.segfs("umount", self.copy)
        self.segfs("replicate", "promote", self.slave)
        self.assertLess(self.info(self.slave)["live_bytes"], MIB)
        self.segfs("fsck", self.slave)
