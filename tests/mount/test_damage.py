"""Damaged volumes, through fsck, scrub and noindex mounts."""
import errno
import json
import os
import random
import signal
import stat
import subprocess
import termios
from pathlib import Path

import reader
from harness import KIB, MIB, Case, describe, noise

CLEAN, CORRECTED, UNCORRECTED, FAILED, USAGE, CANCELLED = 0, 1, 4, 8, 16, 32


class Damage(Case):
    """Starts with an unmounted volume that has two states, `before` and `after`."""

    def setUp(self):
        super().setUp()
        self.mkfs("--segment-size", "1M", size="32M")
        self.mount()
        (self.mnt / "dir").mkdir()
        for i, name in enumerate(("kept", "gone", "dir/changed")):
            (self.mnt / name).write_bytes(noise(700 * KIB, seed=i))
        os.symlink("kept", self.mnt / "link")
        os.setxattr(self.mnt / "kept", "user.colour", b"red")
        self.before = self.segfs("sync", self.mnt)
        self.trees = {self.before: describe(self.mnt)}
        self.inodes = {name: (self.mnt / name).stat().st_ino
                       for name in ("kept", "gone", "dir/changed")}
        (self.mnt / "gone").unlink()
        (self.mnt / "dir/changed").write_bytes(b"short now")
        self.after = self.segfs("sync", self.mnt)
        self.trees[self.after] = describe(self.mnt)
        self.umount()

    def volume(self):
        return reader.Volume(self.enterContext(open(self.image, "rb")))

    def patch(self, offset, data):
        with self.opened(self.image, os.O_WRONLY) as fd:
            os.pwrite(fd, data, offset)

    def spoil(self, ino):
        """Damages every extent of the file."""
        volume = self.volume()
        for record in volume.from_commits():
            if (record.object, record.type) == (ino, reader.EXTENT):
                byte = volume.read(record.serial, record.offset, 1)[0]
                self.patch(volume.place(record.serial, record.offset), bytes([byte ^ 1]))

    def destroy_indexes(self):
        volume = self.volume()
        for serial in volume.segments.keys() - volume.logs():
            self.patch(volume.place(serial, 0), bytes(MIB))

    def digests(self):
        return [self.segfs("digest", *at, self.image)
                for at in ((), ("--at", self.before), ("--at", self.after))]

    def exits(self, status, *args):
        done = self.command(self.program, *args, check=False)
        self.assertEqual((done.returncode, done.stderr), (status, ""), done.stdout)
        return done.stdout

    def fsck(self, status, *args):
        return self.exits(status, "fsck", *args, self.image)

    def casualties(self, target):
        report = json.loads(self.exits(1, "scrub", "--json", target))
        return [(file["path"], file["state"], file["present"]) for file in report["files"]]


class Structures(Damage):
    def test_a_sound_volume_is_left_alone(self):
        with self.unchanged(self.image):
            self.assertIn("Clean", self.fsck(CLEAN))
            self.assertIn("Clean", self.fsck(CLEAN, "--repair"))
            self.assertIn("Clean", self.exits(0, "scrub", self.image))
        for command in ("fsck", "scrub"):
            report = json.loads(self.exits(0, command, "--json", self.image))
            self.assertEqual((report["volume"], report["status"]), (str(self.image), "clean"))
            self.assertGreater(report["checked"]["bytes"], 3 * 700 * KIB)

    def test_every_index_destroyed(self):
        digests = self.digests()
        self.destroy_indexes()
        with self.unchanged(self.image):
            self.refused("mount", self.image, self.mnt, says="index is damaged.*fsck --repair")
            self.assertIn(f"segfs fsck --repair {self.image}\n", self.fsck(UNCORRECTED))
            self.assertRegex(self.exits(1, "scrub", self.image), "structure.*index is damaged")
            for at, tid in (((), self.after), (("--at", self.before), self.before)):
                self.mount("-o", "noindex", *at)
                self.assertEqual(describe(self.mnt), self.trees[tid])
                with self.fails_with(errno.EROFS):
                    (self.mnt / "new").touch()
                self.umount()
        self.assertIn("index was rebuilt", self.fsck(CORRECTED, "--rebuild-index"))
        self.assertEqual(self.digests(), digests)
        self.mount()
        (self.mnt / "new").write_bytes(b"writable again")
        self.umount()
        self.fsck(CLEAN)

    def test_shuffled_segments_and_a_zeroed_first_header(self):
        digests, raw = self.digests(), self.image.read_bytes()
        slots = [raw[at:at + MIB] for at in range(0, len(raw), MIB)]
        slots[0] = bytes(8192) + slots[0][8192:]
        for shuffled in (False, True):
            if shuffled:
                random.Random(1).shuffle(slots)
            self.image.write_bytes(b"".join(slots))
            self.assertEqual(self.digests(), digests)
            self.assertIn("segment 1: 2 of the 3 copies", self.fsck(UNCORRECTED))
            self.fsck(CORRECTED, "--repair")
            self.fsck(CLEAN)
            self.assertEqual(self.digests(), digests)

    def test_a_file_without_a_name_goes_to_lost_and_found(self):
        volume, ino = self.volume(), self.inodes["kept"]
        entry, = (r for r in volume.from_tables() if (r.type, r.span) == (reader.ENTRY, ino))
        self.patch(volume.place(entry.serial, entry.offset), bytes(entry.length))
        self.destroy_indexes()
        self.assertRegex(self.fsck(CORRECTED, "--repair"), rf"mended +/lost\+found/#{ino}: ")
        self.fsck(CLEAN)
        self.mount()
        self.assert_bytes((self.mnt / f"lost+found/#{ino}").read_bytes(), noise(700 * KIB))
        self.assertEqual(stat.S_IMODE((self.mnt / "lost+found").stat().st_mode), 0o700)


class Files(Damage):
    def test_from_damage_to_replacement(self):
        self.spoil(self.inodes["kept"])
        self.mount()
        with self.fails_with(errno.EIO):
            (self.mnt / "kept").read_bytes()
        for target in (self.mnt, self.image):
            self.assertEqual(self.casualties(target), [("/kept", "damaged", True)])
        report = json.loads(self.fsck(UNCORRECTED, "--json"))
        self.assertEqual((report["status"], report["data_lost"]), ("damaged", False))
        self.assertIn({"kind": "fault", "path": "/kept", "inode": str(self.inodes["kept"]),
                       "tid": None, "message": "damaged contents"}, report["findings"])
        self.umount()

        report = json.loads(self.fsck(CORRECTED, "--repair", "--json"))
        self.assertEqual((report["status"], report["remaining"], report["data_lost"]),
                         ("repaired", 0, True))
        self.assertRegex(self.fsck(CLEAN), "(?s)lost +/kept: .*Some data is lost")
        self.assertEqual(self.casualties(self.image), [("/kept", "lost", True)])

        self.mount()
        with self.fails_with(errno.EIO):
            (self.mnt / "kept").read_bytes()
        self.assertEqual((self.mnt / "dir/changed").read_bytes(), b"short now")
        (self.mnt / "kept").write_bytes(b"from a backup")
        self.assertEqual(self.casualties(self.mnt), [("/kept", "lost", False)])

    def test_history_is_told_from_the_present(self):
        self.mount()
        with self.opened(self.mnt / "kept", os.O_WRONLY) as fd:
            os.pwrite(fd, noise(128 * KIB, seed=9), 256 * KIB)
        os.truncate(self.mnt / "dir/changed", 0)
        self.umount()
        self.spoil(self.inodes["kept"])
        self.spoil(self.inodes["dir/changed"])
        self.assertRegex(self.exits(1, "scrub", self.image),
                         r"\Adamaged +history only +/dir/changed\ndamaged +present +/kept\n"
                         r"Checked .*\nAffected: 1 file in the present, 1 only in history")
        tid = json.loads(self.exits(1, "scrub", "--json", self.image))["files"][0]["tid"]
        self.mount_past(tid)
        with self.fails_with(errno.EIO):
            (self.past / "dir/changed").read_bytes()

    def test_a_deleted_file_harms_only_history(self):
        self.spoil(self.inodes["gone"])
        file, = json.loads(self.exits(1, "scrub", "--json", self.image))["files"]
        self.assertEqual((file["inode"], file["present"]), (str(self.inodes["gone"]), False))
        self.assertEqual(file["path"], "/gone")

    def test_odd_names_stay_text(self):
        names = ["caf\u00e9 \"\n\x1b[2J\\", os.fsdecode(b"raw\xff\x1b")]
        self.mount()
        for name in names:
            (self.mnt / name).write_bytes(b"contents")
        inodes = [(self.mnt / name).stat().st_ino for name in names]
        self.umount()
        for ino in inodes:
            self.spoil(ino)
        self.image = self.image.rename(self.dir / "it's $(odd)\x1b.img")
        for output in (self.exits(1, "scrub", self.image), self.fsck(UNCORRECTED)):
            self.assertNotIn("\x1b", output)
            self.assertEqual(output.count('/caf\u00e9 "\\x0a\\x1b[2J\\\\'), 1)
            self.assertEqual(output.count("/raw\\xff\\x1b"), 1)
        paths = ["/" + names[0], "/raw\\xff\\x1b"]
        self.assertEqual([path for path, _, _ in self.casualties(self.image)], paths)
        findings = json.loads(self.fsck(UNCORRECTED, "--json"))["findings"]
        self.assertCountEqual([finding["path"] for finding in findings], paths)
        # The advice can be pasted.
        advice = output.splitlines()[-1].replace("segfs", '"$0"', 1)
        done = self.command("bash", "-c", advice, self.program, check=False)
        self.assertEqual(done.returncode, CORRECTED, done.stderr)

    def test_a_mount_is_synced_first(self):
        def checked(command, target):
            return json.loads(self.exits(0, command, "--json", target))["checked"]["bytes"]

        self.mount()
        with open(self.mnt / "open", "wb", buffering=0) as file:
            for args in (("scrub", self.mnt), ("fsck", self.image)):
                before = checked(*args)
                file.write(noise(100 * KIB))
                self.assertGreaterEqual(checked(*args), before + 100 * KIB)


class Refusals(Damage):
    def test_usage(self):
        for args in ((), ("--frob", self.image), (self.image, "extra")):
            self.refused("fsck", *args, says="fsck --help", status=USAGE)
            self.refused("scrub", *args, says="scrub --help", status=2)
        for command in ("fsck", "scrub"):
            self.assertRegex(self.segfs(command, "--help"), rf"Example:\n.*segfs {command} ")
        self.refused("mount", "-o", "noindex,rw", self.image, self.mnt, says="noindex", status=2)

    def test_what_is_no_volume(self):
        os.truncate(self.image, 20 * MIB)
        for path, says in (("missing", "No such file"), (self.mnt, "neither"),
                           (self.blank("zeros", 16 * MIB), "not a segfs volume"),
                           (self.image, "truncated")):
            self.refused("fsck", path, says=says, status=FAILED)
            self.refused("fsck", "--repair", path, says=says, status=FAILED)
            self.refused("scrub", path, says=says)

    def test_repair_of_a_volume_in_use(self):
        for options in ("rw", "ro", "noindex"):
            self.mount("-o", options)
            self.fsck(CLEAN)
            for option in ("--repair", "--rebuild-index"):
                self.refused("fsck", option, self.image, says=f"in use: mounted on {self.mnt}",
                             status=FAILED)
            self.umount()

    def test_repair_of_what_another_filesystem_took_over(self):
        raw = self.image.read_bytes()
        for make, says in ((["mkfs.ext4", "-qF", "-E", "nodiscard"], "ext4"), (["mkswap"], "swap")):
            self.image.write_bytes(raw)
            self.command(*make, self.image)
            with self.unchanged(self.image):
                for option in ("--repair", "--rebuild-index"):
                    self.refused("fsck", option, self.image, says=f"holds {says}", status=FAILED)
                self.refused("mount", self.image, self.mnt, says=f"holds {says}")

    def test_lost_output_is_a_failure(self):
        for command, status in (("fsck", FAILED), ("scrub", 1)):
            done = self.command("sh", "-c", '"$@" >/dev/full', "sh", self.program, command,
                                self.image, check=False)
            self.assertEqual(done.returncode, status)
            self.assertRegex(done.stderr, r"\Asegfs: standard output: .*\n\Z")


class Interruption(Damage):
    def interrupt(self, *args):
        """Ctrl-C, while the command is held at its first progress line by a stopped terminal."""
        def catches_sigint():
            status = Path(f"/proc/{process.pid}/status").read_text()
            return int(status.partition("SigCgt:")[2].split()[0], 16) >> (signal.SIGINT - 1) & 1

        self.env["TERM"] = "xterm"
        screen, terminal = os.openpty()
        self.addCleanup(os.close, screen)
        self.addCleanup(os.close, terminal)
        termios.tcflow(terminal, termios.TCOOFF)
        process = self.start("env", "--default-signal=INT", self.program, *args, self.image,
                             stdout=subprocess.PIPE, stderr=terminal)
        self.wait_until(lambda: catches_sigint() or process.poll() is not None)
        process.send_signal(signal.SIGINT)
        termios.tcflow(terminal, termios.TCOON)
        self.assertEqual(process.communicate()[0], "")
        os.write(terminal, b"\0")
        shown = b""
        while not shown.endswith(b"\0"):
            shown += os.read(screen, 4096)
        self.assertRegex(shown.decode(), r"\A(\r[a-z ]+: [\d.%]+\x1b\[K)+\r\x1b\[K"
                                         r"segfs: [^\n]*interrupted[^\n]*\n\0\Z")
        return process.returncode

    def test_readers(self):
        with self.unchanged(self.image):
            for command, status in (("fsck", CANCELLED), ("scrub", 1), ("digest", 1)):
                self.assertEqual(self.interrupt(command), status)

    def test_a_repair_can_be_run_again(self):
        digests = self.digests()
        self.destroy_indexes()
        self.assertEqual(self.interrupt("fsck", "--rebuild-index"), CANCELLED)
        self.refused("mount", self.image, self.mnt, says="fsck --repair")
        with self.assertRaisesRegex(reader.Damaged, "disowned"):
            self.volume().checkpoint()
        self.fsck(CORRECTED, "--repair")
        self.assertEqual(self.digests(), digests)
