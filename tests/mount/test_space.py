"""Retention, repacking, full disks, purge and nohistory. The full sizes are in tests/bench."""
import contextlib
import errno
import os
import pty
import random
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

from harness import BOB, KIB, MIB, TIMEOUT, Case, needs_root, noise
from history_case import HistoryCase

SECRET = b"correct horse battery staple "
TEXT = b"".join(b"line %d of a file that compresses\n" % i for i in range(60000))
DEFAULTS = {"compression": "lz4", "retention.all": "1d", "retention.hourly": 48,
            "retention.daily": 60, "retention.strict": False, "replication.sync": "off",
            "replication.follow_deletions": False}


class Space(HistoryCase):
    SIZE = "32M"

    def setUp(self):
        Case.setUp(self)
        self.mkfs("--compress", "none", size=self.SIZE)
        self.daemon = self.mount_in_front()
        self.file = self.mnt / "file"

    def log(self):
        """Unmounts, and returns what the first daemon has said."""
        self.umount()
        return self.daemon.communicate(timeout=TIMEOUT)[1]

    def versions(self, count, size=MIB):
        tids = []
        for seed in range(count):
            self.file.write_bytes(noise(size, seed))
            tids.append(self.tid())
        return tids

    def digest(self, tid=None, target=None):
        return self.segfs("digest", *(["--at", tid] if tid else []), target or self.mnt)

    def kept(self, tids):
        return [self.command(self.program, "diff", self.image, tid, tid,
                             check=False).returncode == 0 for tid in tids]

    def scatter(self, path, size):
        """Writes the file in pieces of 4 KiB, in no order."""
        data, offsets = noise(size), list(range(0, size, 4 * KIB))
        random.Random(1).shuffle(offsets)
        with self.opened(path, os.O_WRONLY | os.O_CREAT | os.O_DIRECT) as fd:
            for offset in offsets:
                os.pwrite(fd, data[offset:offset + 4 * KIB], offset)
        return data

    def fill(self, size=256 * KIB):
        """Returns the files that were written without an error."""
        written = {}
        with self.fails_with(errno.ENOSPC):
            for seed in range(100000):
                (self.mnt / f"fill{seed}").write_bytes(noise(size, seed))
                written[self.mnt / f"fill{seed}"] = noise(size, seed)
        return written

    def on_terminal(self, *args):
        """Returns the process, and the other end of its terminal."""
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        self.env["TERM"] = "xterm"
        process = self.start(self.program, *args, stdin=theirs, stderr=theirs,
                             stdout=subprocess.PIPE)
        os.close(theirs)
        return process, ours

    def read_until(self, terminal, text):
        seen = b""
        while text not in seen:
            seen += os.read(terminal, 1000)
        return seen

    def await_work(self, process):
        """A command starts to catch Ctrl-C as its work begins."""
        def caught():
            status = Path(f"/proc/{process.pid}/status").read_text()
            return int(status.split("SigCgt:")[1].split()[0], 16)

        while not caught() >> signal.SIGTERM - 1 & 1:
            self.assertIsNone(process.poll())

    def interrupt(self, *args):
        process = self.start(self.program, *args, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                             preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        self.await_work(process)
        process.send_signal(signal.SIGINT)
        error = process.communicate(timeout=TIMEOUT)[1]
        return process.returncode, error


class Config(Space):
    def test_settings_are_stored_and_applied(self):
        self.assertEqual(self.json("config", self.mnt), DEFAULTS | {"compression": "none"})
        self.segfs("config", self.mnt, "compression=zstd", "retention.all=1.5 hours")
        self.file.write_bytes(TEXT)
        self.assertLess(self.info(self.mnt)["live_bytes"], len(TEXT) // 5)
        self.umount()
        self.segfs("config", self.image, "retention.daily=7")
        self.assertEqual(self.json("config", self.image), DEFAULTS | {
            "compression": "zstd", "retention.all": "90m", "retention.daily": 7})

    def test_what_editors_and_people_do_to_settings(self):
        wanted = self.segfs("config", self.mnt, "retention.all=forever", "retention.strict=yes")
        reset = ("config", self.mnt, "retention.all=0", "retention.strict=no")
        for text in (wanted, "\ufeff" + wanted.replace("\n", " \r\n\r\n").replace("=", "\t= "),
                     wanted.upper().replace("\n", " # why\r")):
            self.assertNotEqual(self.segfs(*reset), wanted)
            self.assertEqual(self.segfs("config", "--file", "-", self.mnt, input=text), wanted)
        self.segfs(*reset)
        self.assertEqual(self.segfs("config", self.mnt, "\ufeffretention.all = forever\r",
                                    ' retention.strict="on"\u00a0'), wanted)
        (self.dir / "wide").write_text(wanted, encoding="utf-16")
        self.segfs(*reset)
        self.assertEqual(self.segfs("config", "--file", "wide", self.mnt), wanted)
        self.refused("config", "--file", self.image, self.mnt, says="too large")

    def test_one_bad_setting_changes_none(self):
        before = self.json("config", self.mnt)
        for bad in ("colour=red", "retention.all=5", "retention.all=0.5s", "retention.all=14:05",
                    "retention.hourly=-1", "retention.hourly=100001", "retention.daily=",
                    "compression=gzip", "retention.strict"):
            self.refused("config", self.mnt, "retention.daily=1", bad, status=2,
                         says=bad.partition("=")[0])
        self.assertEqual(self.json("config", self.mnt), before)

    @needs_root
    def test_only_administrators_change_anything(self):
        self.share_program()
        self.file.touch()
        self.segfs("config", self.mnt, user=BOB)
        for args in (("config", self.mnt, "retention.all=0"), ("prune", "--all", self.mnt),
                     ("repack", self.mnt), ("nohistory", self.file), ("purge", "-y", self.file)):
            self.refused(*args, user=BOB, says="permission denied")


class Prune(Space):
    def test_ranges(self):
        tids = self.versions(7, 8 * KIB)
        self.assertEqual(self.json("prune", self.mnt)["records"], 0)
        self.assertEqual(self.json("prune", "--before", "30d", self.mnt)["records"], 0)
        self.segfs("prune", "--before", tids[1], self.mnt)
        self.segfs("prune", "--between", tids[3], tids[1], self.mnt)
        self.umount()
        self.segfs("prune", self.image, "--between", tids[3], tids[5])
        self.assertEqual(self.kept(tids), [False, True, False, True, False, True, True])
        self.refused("mount", "--at", tids[2], self.image, self.past,
                     says=f"pruned.*{tids[1]} and {tids[3]}")
        self.refused("prune", "--all", "--before", "1d", self.image, says="only one", status=2)
        self.refused("prune", "--between", "1d", self.image, says="two WHENs", status=2)
        self.mount()
        self.assertFalse(self.at(tids[2]).exists())
        self.assertEqual(len(self.events(self.file)), 4)

    def test_a_dry_run_and_the_snapshot_list_say_what_comes_back(self):
        tids = self.versions(5)
        self.segfs("snapshot", "create", self.mnt, "old", "--at", tids[1])
        plan = self.json("prune", "--all", "--dry-run", self.mnt)
        self.assertEqual(self.kept(tids), [True] * 5)
        self.assertAlmostEqual(plan["bytes"], 3 * MIB, delta=64 * KIB)
        done = self.json("prune", "--all", self.mnt)
        self.assertAlmostEqual(done["bytes"], plan["bytes"], delta=KIB)
        self.assertAlmostEqual(done["before"]["history_bytes"] - done["after"]["history_bytes"],
                               done["bytes"], delta=4 * KIB)
        self.assertAlmostEqual(self.info(self.mnt)["pinned_bytes"], MIB, delta=64 * KIB)
        self.umount()
        listed, = self.json("snapshot", "list", self.image)
        self.assertIn("1.0 MiB  old", self.segfs("snapshot", "list", self.image))
        self.segfs("snapshot", "delete", self.image, "old")
        with self.unchanged(self.image):
            plan = self.json("prune", "--all", "--dry-run", self.image)
        self.assertAlmostEqual(plan["bytes"], listed["unique_bytes"], delta=KIB)

    def test_snapshots_and_views_in_use_are_kept(self):
        tids = self.versions(6, 8 * KIB)
        self.segfs("snapshot", "create", self.mnt, "old", "--at", tids[0])
        self.mount_past(tids[3])
        (self.at(tids[4]) / "file").read_bytes()
        with (open(self.at(tids[2]) / "file", "rb") as here,
              open(self.past / ".segfs/at" / tids[1] / "file", "rb") as there):
            self.segfs("prune", "--all", self.mnt)
            self.segfs("repack", "--all", self.mnt)
            self.assertEqual(self.kept(tids), [True] * 4 + [False] * 2)
            for seed, found in ((1, there.read()), (2, here.read()),
                                (3, (self.past / "file").read_bytes())):
                self.assert_bytes(found, noise(8 * KIB, seed))

    def test_the_daemon_applies_retention(self):
        first, second, _ = self.versions(3, 8 * KIB)
        self.segfs("snapshot", "create", self.mnt, "old", "--at", first)
        self.segfs("config", self.mnt, "retention.all=1s", "retention.hourly=0",
                   "retention.daily=0")
        self.wait_until(lambda: self.kept([second]) == [False])
        self.assert_bytes((self.at("old") / "file").read_bytes(), noise(8 * KIB, 0))
        self.assertIsNone(self.info(self.mnt)["pruned_early_tid"])

    def test_under_pressure_the_oldest_goes_and_it_says_so(self):
        tids = self.versions(40)
        kept = self.kept(tids)
        self.assertEqual(kept, sorted(kept))
        self.assertEqual((kept[0], kept[-5]), (False, True))
        self.assertGreater(self.info(self.mnt)["pruned_early_tid"], tids[0])
        self.assertIn("for want of space", self.segfs("info", self.mnt))
        self.assertIn("space is short: pruned", self.log())

    def test_strict_gives_enospc_instead(self):
        self.segfs("config", self.mnt, "retention.strict=yes")
        first, = self.versions(1)
        with self.fails_with(errno.ENOSPC):
            self.versions(40)
        self.assertEqual(self.kept([first]), [True])
        self.assertLess(shutil.disk_usage(self.mnt).free, 2 * MIB)
        self.segfs("prune", "--all", self.mnt)
        self.versions(5)


class Repack(Space):
    def test_info_agrees_with_a_repack_of_an_unmounted_volume(self):
        self.file.write_bytes(noise(40 * MIB))
        self.file.write_text("small")
        self.umount()
        self.segfs("prune", "--all", self.image)
        after = self.json("repack", self.image)["after"]
        self.assertEqual(self.info(self.image)["segments_used"], after["segments_used"])

    SIZE = "96M"

    def populate(self):
        """Returns the digests of some TIDs, between which there is garbage."""
        for i in range(200):
            (self.mnt / str(i)).write_bytes(TEXT[:i * 100])
        self.scatter(self.mnt / "scattered", 2 * MIB)
        (self.mnt / "text").write_bytes(TEXT)
        tids = self.versions(12)
        self.segfs("prune", "--between", tids[2], tids[-1], self.mnt)
        return {tid: self.digest(tid) for tid in (*tids[:3], tids[-1])}

    def inode_numbers(self):
        return {path: path.stat().st_ino for path in self.mnt.iterdir()}

    def test_it_frees_space_and_changes_nothing(self):
        digests, numbers = self.populate(), self.inode_numbers()
        blocks = self.image.stat().st_blocks
        report = self.json("repack", self.mnt)
        self.assertGreater(report["after"]["free_bytes"], report["before"]["free_bytes"] + 5 * MIB)
        self.assertLess(self.image.stat().st_blocks * 512, blocks * 512 - 5 * MIB)
        packed = [s for s in self.info(self.mnt, "--segments")["segments"] if s["packed"]]
        self.assertTrue(packed)
        self.assertFalse([s for s in packed if min(s["live_bytes"], s["history_bytes"]) > MIB // 8])
        self.assertRegex(self.segfs("info", "--segments", self.mnt), r"\n +0  \S*[A-J]")
        self.umount()
        report = self.json("repack", "--compress", "zstd", self.image)
        self.assertLess(report["after"]["live_bytes"], report["before"]["live_bytes"] - 3 * MIB)
        self.assertRegex(self.segfs("repack", "--all", self.image), r"before +after\nlive ")
        self.assert_clean()
        for options in ("noindex", "rw"):
            self.mount("-o", options)
            self.assertEqual(self.inode_numbers(), numbers)
            self.assertEqual({tid: self.digest(tid) for tid in digests}, digests)
            self.assert_bytes((self.mnt / "text").read_bytes(), TEXT)
            self.umount()

    def test_it_puts_a_file_in_order_and_drops_shadowed_bytes(self):
        data = self.scatter(self.mnt / "scattered", 512 * KIB)
        self.file.write_bytes(SECRET * 4000)
        with self.opened(self.file, os.O_WRONLY | os.O_DIRECT) as fd:
            os.pwrite(fd, bytes(108 * KIB), 4 * KIB)
        self.segfs("prune", "--all", self.mnt)
        report = self.json("repack", "--all", self.mnt)
        self.assertLess(report["after"]["live_bytes"], report["before"]["live_bytes"] - 100 * KIB)
        raw = self.image.read_bytes()
        places = [raw.index(data[at:at + 64]) for at in range(0, len(data), 4 * KIB)]
        self.assertEqual(places, sorted(places))

    def test_any_time_limit_makes_progress(self):
        self.scatter(self.mnt / "scattered", 12 * MIB)
        digests = self.populate()
        self.umount()
        runs = []
        while not runs or not runs[-1]["finished"]:
            self.assertLess(len(runs), 40)
            runs.append(self.json("repack", "--time-limit", "0.000001", self.image))
        self.assertGreater(len(runs), 2)
        self.assertLess(runs[-1]["after"]["reclaimable_bytes"], 3 * MIB)
        self.assertEqual({tid: self.digest(tid, self.image) for tid in digests}, digests)
        self.refused("repack", "--time-limit", "soon", self.image, says="length", status=2)

    def test_a_rewrite_goes_on_after_its_time_limit_mounted_or_not(self):
        self.file.write_bytes(noise(12 * MIB))
        command = ("repack", "--compress", "zstd", "--time-limit", "0.000001")
        runs = [self.json(*command, self.mnt)]
        self.umount()
        while not runs[-1]["finished"]:
            self.assertLess(len(runs), 16)
            runs.append(self.json(*command, self.image))
        self.assertEqual([run["resumed"] for run in runs], [False] + [True] * (len(runs) - 1))
        self.assertGreater(len(runs), 1)
        self.assertEqual(sum(run["bytes_copied"] for run in runs) // MIB, 12)
        self.assert_clean()

    def test_ctrl_c_and_going_on(self):
        digests = self.populate()
        (self.mnt / "large").write_bytes(TEXT * 20)
        for target in (self.mnt, self.image):
            status, error = self.interrupt("repack", "--compress", "zstd", target)
            self.assertEqual(status, 1)
            self.assertRegex(error, r"\Asegfs: .*interrupted; run the same command again.*\n\Z")
            if target == self.mnt:
                self.umount()
            self.assert_clean()
        self.assertTrue(self.json("repack", "--compress", "zstd", self.image)["finished"])
        self.assertEqual({tid: self.digest(tid, self.image) for tid in digests}, digests)

    def test_progress_on_a_terminal(self):
        self.file.write_bytes(TEXT * 20)
        self.umount()
        process, terminal = self.on_terminal("repack", "--compress", "zstd", self.image)
        self.await_work(process)
        # What is over within a third of a second shows none.
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.5)
        process.send_signal(signal.SIGCONT)
        self.assertRegex(self.read_until(terminal, b"\x1b[K"), rb"\r\w+: [\d.]+")
        self.assertIn("Repacked", process.communicate(timeout=TIMEOUT)[0])

    def test_it_leaves_what_a_noindex_mount_may_read(self):
        self.versions(4)
        self.segfs("mount", "-o", "noindex", self.image, self.past)
        self.assertGreater(self.json("repack", "--all", self.mnt)["segments_skipped"], 0)
        self.assert_bytes((self.past / "file").read_bytes(), noise(MIB, 3))

    @needs_root
    def test_freed_segments_of_a_device_are_discarded(self):
        self.versions(12)
        self.umount()
        device, blocks = self.loop_device(self.image), self.image.stat().st_blocks
        self.segfs("prune", "--all", device)
        self.segfs("repack", device)
        self.assertLess(self.image.stat().st_blocks * 512, blocks * 512 - 8 * MIB)

    def test_an_idle_mount_does_nothing(self):
        def work():
            """Clock ticks, and calls that write."""
            stat = Path(f"/proc/{self.daemon.pid}/stat").read_text().rpartition(")")[2].split()
            io = Path(f"/proc/{self.daemon.pid}/io").read_text()
            return int(stat[11]) + int(stat[12]), io.split("syscw:")[1].split()[0]

        def rests():
            ticks, writes = work()
            time.sleep(4.5)  # longer than any timer that runs while there is work
            return work()[1] == writes and work()[0] <= ticks + 1

        self.fill(4 * MIB)
        self.assertTrue(any(rests() for _ in range(5)))


class Readers(Space):
    def mount_reader(self, *args):
        reader = self.start(self.program, "mount", "-f", *args, self.image, self.past,
                            stderr=subprocess.PIPE)
        self.wait_until(lambda: self.past.is_mount() or reader.poll() is not None)
        return reader

    def move_everything(self):
        self.segfs("prune", "--all", self.mnt)
        self.assertEqual(self.json("repack", "--all", self.mnt)["segments_skipped"], 0)
        self.assertFalse([s for s in self.info(self.mnt, "--segments")["segments"] if s["retired"]])

    def test_the_past_is_read_during_pruning_and_repacking(self):
        def read(root):
            try:
                while not done.is_set():
                    for name, data in files.items():
                        with self.opened(root / name, os.O_RDONLY | os.O_DIRECT) as fd:
                            self.assert_bytes(os.read(fd, MIB), data)
                    passes.append(root)
            except (OSError, AssertionError) as error:
                failures.append(error)

        files = {str(i): noise(i * 4000, i) for i in range(30)}
        done, failures, passes = threading.Event(), [], []
        for name, data in files.items():
            (self.mnt / name).write_bytes(data)
        tid = self.tid()
        for name in files:
            (self.mnt / name).unlink()
        reader = self.mount_reader("--at", tid)
        threads = [threading.Thread(target=read, args=[root]) for root in (self.past, self.at(tid))]
        for thread in threads:
            thread.start()
        try:
            for _ in range(4):
                self.versions(10)
                self.segfs("prune", "--all", self.mnt)
                self.segfs("repack", "--all", self.mnt)
        finally:
            done.set()
            for thread in threads:
                thread.join()
        self.assertEqual((failures, len(set(passes))), ([], 2))
        self.assertEqual(self.events(self.past / "7"), ["created"])
        self.segfs("umount", self.past)
        self.assertEqual(reader.communicate(timeout=TIMEOUT)[1], "")

    def test_a_mount_of_the_present_stays_put_but_for_what_keeps_no_history(self):
        cache = self.mnt / "cache"
        cache.mkdir()
        for name in ("file", "loose", "cache/a", "cache/b"):
            (self.mnt / name).write_bytes(noise(20000, name))
        for path in (cache, self.mnt / "loose"):
            self.segfs("nohistory", path)
        reader = self.mount_reader("-o", "ro")
        self.assert_bytes((self.past / "cache/a").read_bytes(), noise(20000, "cache/a"))
        for name in ("file", "newer", "cache/a"):
            (self.mnt / name).write_text("changed")
        self.move_everything()
        for name in ("file", "loose", "cache/b"):
            self.assert_bytes((self.past / name).read_bytes(), noise(20000, name))
        self.assertEqual((self.past / "cache/a").read_text(), "changed")
        self.assertCountEqual([str(path.relative_to(self.past)) for path in self.past.rglob("*")],
                              ["file", "loose", "cache", "cache/a", "cache/b"])
        self.assertFalse((self.past / "newer").exists())
        self.segfs("umount", self.past)
        self.assertEqual(reader.communicate(timeout=TIMEOUT)[1], "")

    def test_damage_is_still_an_error_and_is_logged(self):
        self.file.write_bytes(SECRET * 100)
        reader = self.mount_reader("--at", self.tid())
        with self.opened(self.image, os.O_WRONLY) as fd:
            os.pwrite(fd, b"rot", self.image.read_bytes().index(SECRET))
        with self.fails_with(errno.EIO):
            (self.past / "file").read_bytes()
        self.segfs("umount", self.past)
        self.assertIn("damaged data", reader.communicate(timeout=TIMEOUT)[1])


class Full(Space):
    SIZE = "64M"

    def test_overwrites_go_round(self):
        rng, block = random.Random(1), 32 * KIB
        seeds = list(range(44 * MIB // block))
        self.file.write_bytes(b"".join(noise(block, seed) for seed in seeds))
        with self.opened(self.file, os.O_WRONLY | os.O_DIRECT) as fd:
            for seed in range(len(seeds), len(seeds) + 128 * MIB // block):
                index = rng.randrange(len(seeds))
                seeds[index] = seed
                self.assertEqual(os.pwrite(fd, noise(block, seed), index * block), block)
        self.remount()
        self.assert_bytes(self.file.read_bytes(), b"".join(noise(block, seed) for seed in seeds))

    def test_small_files_go_round(self):
        rng, size, present = random.Random(2), 40000, []
        for seed in range(128 * MIB // size):
            if len(present) * size > 44 * MIB:
                (self.mnt / str(present.pop(rng.randrange(len(present))))).unlink()
            (self.mnt / str(seed)).write_bytes(noise(size, seed))
            present.append(seed)
        self.remount()
        for seed in present:
            self.assert_bytes((self.mnt / str(seed)).read_bytes(), noise(size, seed))

    def test_a_full_volume_can_be_emptied(self):
        written = self.fill()
        self.assertGreater(len(written) * 256 * KIB, 48 * MIB)
        self.assertLess(shutil.disk_usage(self.mnt).free, 2 * MIB)
        self.segfs("snapshot", "create", self.mnt, "full")
        for path in list(written)[::2]:
            path.unlink()
            del written[path]
        with self.fails_with(errno.ENOSPC):
            self.file.write_bytes(noise(8 * MIB))
        for args in (("snapshot", "delete", self.mnt, "full"), ("prune", "--all", self.mnt),
                     ("repack", self.mnt)):
            self.segfs(*args)
        self.file.write_bytes(noise(8 * MIB))
        self.remount()
        for path, data in written.items():
            self.assert_bytes(path.read_bytes(), data)

    def test_no_writer_loses_data_without_an_error(self):
        self.file.touch()
        other = self.mnt / "other"
        other.touch()
        self.fill()
        # The kernel gives the error to whoever flushes the file first.
        with self.opened(self.file, os.O_WRONLY) as bystander:
            with self.fails_with(errno.ENOSPC), self.opened(self.file, os.O_WRONLY) as fd:
                os.write(fd, noise(2 * MIB))
                with contextlib.suppress(OSError):
                    os.close(os.dup(bystander))
            with self.fails_with(errno.ENOSPC):
                os.fsync(bystander)
            os.fsync(bystander)
        with self.fails_with(errno.ENOSPC), self.opened(other, os.O_WRONLY) as fd:
            os.write(fd, noise(2 * MIB))
            self.command("chmod", "600", other, check=False)

    def test_racing_writers_keep_what_they_were_not_refused(self):
        def write(number):
            for i in range(40):
                path = self.mnt / f"{number}-{i}"
                with contextlib.suppress(OSError):
                    path.write_bytes(noise(600000, path.name))
                    written.append(path)

        written = []
        threads = [threading.Thread(target=write, args=[number]) for number in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        self.assertIn(len(written), range(40, 160))
        self.remount()
        for path in written:
            self.assert_bytes(path.read_bytes(), noise(600000, path.name))

    def test_df_counts_history_that_may_go(self):
        empty = shutil.disk_usage(self.mnt).free
        tids = self.versions(3, 8 * MIB)
        info = self.info(self.mnt)
        self.assertEqual(sum(info[f"{part}_bytes"] for part in (
            "live", "history", "index", "reclaimable", "reserved", "free")), info["total_bytes"])
        self.assertAlmostEqual(info["live_bytes"], 8 * MIB, delta=MIB // 4)
        self.assertAlmostEqual(info["history_bytes"], 16 * MIB, delta=MIB // 4)
        self.assertAlmostEqual(shutil.disk_usage(self.mnt).free, info["available_bytes"], delta=MIB)
        self.assertGreater(info["available_bytes"], info["free_bytes"] + 15 * MIB)
        self.assertLess(info["available_bytes"], empty - 8 * MIB)
        self.segfs("snapshot", "create", self.mnt, "old", "--at", tids[0])
        self.wait_until(lambda: self.info(self.mnt)["pinned_bytes"] < 9 * MIB)
        self.assertAlmostEqual(shutil.disk_usage(self.mnt).free, info["available_bytes"] - 8 * MIB,
                               delta=MIB)


class Purge(Space):
    def assert_erased(self):
        self.assertEqual(self.image.read_bytes().find(SECRET), -1)

    def test_every_version_goes_from_the_image_and_from_views(self):
        for size in (1, 200, 9000):
            (self.mnt / "new").write_bytes(SECRET * size)
            os.setxattr(self.mnt / "new", "user.note", SECRET)
            os.rename(self.mnt / "new", self.file)
            self.segfs("repack", "--all", self.mnt)
        (self.mnt / "other").write_text("stays")
        tid = self.segfs("snapshot", "create", self.mnt, "old")
        self.file.unlink()
        self.mount_past(tid)
        views = [self.past / "file", self.at("old") / "file", self.mnt / f"file@@{tid}"]
        for view in views[1:]:
            self.refused("purge", "--yes", view, says="own path")
        with contextlib.ExitStack() as stack:
            held = [stack.enter_context(self.opened(view, os.O_RDONLY)) for view in views]
            self.assertEqual({os.pread(fd, len(SECRET), 0) for fd in held}, {SECRET})
            self.assertEqual(self.json("purge", "--yes", self.file)["files"], 3)
            self.assert_erased()
            for view, fd in zip(views, held):
                self.assertRaises(OSError, os.pread, fd, 10, 0)
                self.assertRaises(OSError, view.read_bytes)
        self.assertEqual((os.listdir(self.at("old")), os.listdir(self.past)), (["other"],) * 2)
        self.refused("history", self.file, says="no history")
        self.assertEqual(self.segfs("diff", self.mnt, "old"), "")
        self.refused("purge", "--yes", self.mnt / "typo", says="no history to purge")
        self.umount()
        self.assert_clean()

    def test_through_renamed_and_deleted_parents_without_a_mount(self):
        for name in ("dir", "before"):
            (self.mnt / name / "sub").mkdir(parents=True)
            (self.mnt / name / "sub/key").write_bytes(SECRET)
        shutil.rmtree(self.mnt / "dir")
        (self.mnt / "before/sub/key").unlink()
        os.rename(self.mnt / "before", self.mnt / "dir")
        os.rename(self.mnt / "dir", self.mnt / "after")
        unrelated = self.mnt / "after/sub/key"
        for text in ("one", "two"):
            unrelated.write_text(text)
        self.umount()
        report = self.json("purge", "-y", "--volume", self.image, "dir/sub/key")
        self.assertEqual(report["files"], 2)
        self.assert_erased()
        self.mount()
        self.assertEqual(self.texts(unrelated), ["one", "two"])

    def test_the_present_stays_and_undo_and_rollback_leave_it(self):
        (self.mnt / "dir").mkdir()
        key = self.mnt / "dir/key"
        key.write_bytes(SECRET * 999)
        tid = self.tid()
        key.write_text("harmless")
        self.assertIn("present contents of 1 file", self.segfs("purge", "--yes", key))
        self.assert_erased()
        self.segfs("undo", "--at", tid, key.parent)
        self.segfs("rollback", self.mnt, tid)
        self.assertEqual(key.read_text(), "harmless")

    def test_a_tree_with_an_open_file_is_refused(self):
        (self.mnt / "dir/sub").mkdir(parents=True)
        with self.opened(self.mnt / "dir/sub/key", os.O_CREAT | os.O_WRONLY) as fd:
            os.write(fd, SECRET)
            shutil.rmtree(self.mnt / "dir")
            self.refused("purge", "--yes", self.mnt / "dir", says="still open")
        self.assertEqual(self.json("purge", "--yes", self.mnt / "dir")["files"], 3)
        self.assert_erased()

    def test_it_asks_first(self):
        self.file.write_bytes(SECRET)
        self.file.unlink()
        self.refused("purge", self.file, says="--yes", input="")
        for answer, status in ((b"\n", 1), (b"yes please\n", 1), (b"y\n", 0)):
            self.assertEqual(self.events(self.file), ["created", "deleted"])
            process, terminal = self.on_terminal("purge", self.file)
            self.assertIn(b"(1 file)", self.read_until(terminal, b"[y/N]"))
            os.write(terminal, answer)
            self.assertEqual(process.wait(TIMEOUT), status)
        self.assert_erased()

    def test_one_that_could_not_erase_is_finished_by_the_same_command(self):
        self.file.write_bytes(SECRET * 999)
        self.file.unlink()
        self.segfs("mount", "-o", "noindex", self.image, self.past)
        self.refused("purge", "--yes", self.file, says="not yet erased")
        self.segfs("umount", self.past)
        self.remount()
        self.segfs("purge", "--yes", self.file)
        self.assert_erased()


class NoHistory(Space):
    def setUp(self):
        super().setUp()
        self.cache = self.mnt / "dir/cache"
        (self.cache / "old").mkdir(parents=True)
        (self.cache / "old/file").write_text("from before")
        self.before = self.tid()
        self.assertEqual(self.json("nohistory", self.cache)["changed"], 3)

    def test_churn_leaves_no_history(self):
        digest, history = self.digest(), self.info(self.mnt)["history_bytes"]
        (self.cache / "new").mkdir()
        for seed in range(100):
            (self.cache / "old/file").write_bytes(noise(200000, seed))
            (self.cache / f"new/{seed}").write_bytes(noise(200000, seed))
            (self.cache / f"new/{seed}").unlink()
        self.assertEqual(os.listdir(self.at(self.tid()) / "dir"), [])
        self.assertEqual((self.at(self.before) / "dir/cache/old/file").read_text(), "from before")
        self.assertEqual(self.digest(), digest)
        self.umount()
        self.assertEqual(self.digest(target=self.image), digest)
        self.assertLess(self.info(self.image)["history_bytes"], history + 4 * KIB)
        self.assertEqual(self.json("nohistory", "--off", "--volume", self.image,
                                   "/dir/cache")["changed"], 4)
        self.assertNotEqual(self.digest(target=self.image), digest)

    def test_history_and_diff_do_not_call_it_deleted(self):
        (self.cache / "new").touch()
        self.assertEqual(self.events(self.cache / "old/file"), ["created", "untracked"])
        self.assertEqual(self.json("history", "--deleted", self.mnt / "dir"), [])
        self.assertEqual(self.segfs("diff", self.mnt, self.before), "")
        self.refused("history", self.cache / "new", says="keeps no history")
        self.refused("undo", self.cache / "old/file", says="keeps no history")
        self.assertEqual(self.segfs("undo", "-o", "-", self.cache / "old/file"), "from before")
        self.refused("nohistory", self.mnt, says="root always keeps")

    def test_undo_and_rollback_leave_it_alone(self):
        (self.cache / "old/file").write_text("newer")
        (self.mnt / "dir/young").mkdir()
        (self.mnt / "dir/young/kept").write_text("kept")
        (self.mnt / "dir/young/undone").touch()
        self.segfs("nohistory", self.mnt / "dir/young/kept")
        self.segfs("undo", "--at", self.before, self.mnt / "dir")
        self.assertEqual(os.listdir(self.mnt / "dir/young"), ["kept"])
        self.refused("rollback", self.mnt, self.before, says="/dir/young/kept")
        shutil.rmtree(self.mnt / "dir/young")
        self.segfs("rollback", self.mnt, self.before)
        self.assertEqual((self.cache / "old/file").read_text(), "newer")
