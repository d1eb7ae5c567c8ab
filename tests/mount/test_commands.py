"""The command line, used as intended."""
import json
import os
import re
import signal

from harness import GIB, MIB, TOP, Case, Mounted, mount_table, needs_root, noise

PARTS = ("live", "history", "index", "reclaimable", "reserved", "free")


class Help(Case):
    def helps(self):
        names = re.findall(r"(?m)^  (\w+) +(?!mkfs)", self.segfs("--help"))
        self.assertLessEqual({"mkfs", "mount", "umount", "sync", "info", "digest"}, set(names))
        names += [f"replicate {each}" for each in "keygen serve follow status promote".split()]
        return {name: self.segfs(*name.split(), "--help") for name in names}

    def test_every_command_has_an_example(self):
        for name, text in self.helps().items():
            self.assertRegex(text, rf"(?s)\Ausage: segfs {name} .*\nExample:\n.*segfs {name} ")
            self.assertEqual(self.segfs("help", *name.split()), text)

    def test_manual_page_has_every_option(self):
        page = (TOP / "docs/segfs.8").read_text()
        for name, text in self.helps().items():
            for option in re.findall(r"(?m)^  (?:-\w, )?-(-[a-z-]+)", text):
                self.assertTrue(re.search(rf"Fl .*{option}\b", page), f"{name} -{option}")

    def test_version(self):
        self.assertRegex(self.segfs("--version"), r"\Asegfs \d+\.\d+")


class Mkfs(Case):
    def test_sizes(self):
        sizes = {"16M": 16 * MIB, "1G": GIB, "1GiB": GIB, "0.5g": GIB // 2, "65536kB": 64 * MIB,
                 "33554432": 32 * MIB, "1.5t": 1536 * GIB}
        for text, size in sizes.items():
            self.mkfs(size=text)
            st = self.image.stat()
            self.assertEqual((st.st_size, st.st_mode & 0o777), (size, 0o600))
            self.assertLess(st.st_blocks * 512, size // 8)
            self.image.unlink()

    def test_options_are_stored(self):
        for codec in ("none", "lz4", "zstd"):
            self.mkfs("--force", "--segment-size", "2M", "--label", "café", "--compress", codec)
            self.mount()
            (self.mnt / "text").write_bytes(b"the same again\n" * 300000)
            self.umount()
            info = self.info(self.image)
            self.assertEqual((info["segment_size"], info["label"], info["compression"]),
                             (2 * MIB, "café", codec))
            self.assertEqual(info["live_bytes"] < MIB, codec != "none")

    def test_smallest_image_is_usable(self):
        self.image = self.blank("small.img", 16 * MIB)
        self.segfs("mkfs", self.image)
        self.mount()
        (self.mnt / "file").write_bytes(noise(2 * MIB))
        self.remount()
        self.assert_bytes((self.mnt / "file").read_bytes(), noise(2 * MIB))

    def test_force_erases_other_signatures(self):
        for make in (["mkfs.ext4", "-q"], ["mkswap"]):
            image = self.blank(make[0], 64 * MIB)
            self.command(*make, image)
            self.segfs("mkfs", "--force", image)
            self.assertEqual(self.command("blkid", "-p", image, check=False).stdout, "")
            self.assertEqual(self.info(image)["inodes"], 1)

    def test_odd_bytes_stay_text(self):
        self.image = self.dir / "a, b\\c\n\x1b[2J.img"
        self.image.touch()  # or the comma would join two devices
        self.mnt = self.dir / "-m n,t\n"
        self.mnt.mkdir()
        self.mkfs("--label", b"\x1b[31m\xff\n")
        self.mount()
        self.assertEqual(mount_table()[self.mnt][:2], (str(self.image), "fuse.segfs"))
        text = self.segfs("info", self.mnt)
        self.assertIn(r"\x1b[31m\xff\x0a", text)
        self.assertNotIn("\x1b", text)
        info = self.info(self.mnt)
        self.assertEqual((info["label"], info["volume"]), (r"\x1b[31m\xff\x0a", str(self.image)))
        self.assertEqual(self.segfs("digest", self.mnt), self.segfs("digest", self.image))
        self.refused("mount", self.image, self.past, says="already mounted")


class Info(Mounted):
    def test_follows_the_data(self):
        self.file.write_bytes(noise(8 * MIB))
        tid = json.loads(self.segfs("sync", "--json", self.mnt))["tid"]
        info = self.info(self.mnt)
        self.assertEqual((info["tid"], info["role"], info["inodes"]), (tid, "master", 2))
        self.assertAlmostEqual(info["live_bytes"], 8 * MIB, delta=MIB)
        self.assertEqual(sum(info[f"{part}_bytes"] for part in PARTS), info["total_bytes"])
        self.assertIn(tid, self.segfs("info", self.mnt))
        self.file.unlink()
        self.umount()
        info = self.info(self.image)
        self.assertLess(info["live_bytes"], MIB)
        self.assertAlmostEqual(info["history_bytes"], 8 * MIB, delta=MIB)

    def test_same_mounted_or_not(self):
        self.file.write_text("text")
        tid = self.segfs("sync", self.image)
        views = [self.info(self.mnt), self.info(self.image)]
        self.umount()
        views.append(self.info(self.image))
        for key in ("tid", "uuid", "inodes", "total_bytes", "volume"):
            self.assertEqual(len({view[key] for view in views}), 1, key)
        self.assertEqual(self.segfs("sync", self.image), tid)

    def test_segment_map(self):
        self.umount()
        self.mkfs("--force", "--segment-size", "1M")
        self.mount()
        self.file.write_bytes(noise(MIB) * 140)
        self.remount()
        for target in (self.mnt, self.image):
            info = self.info(target, "--segments")
            slots = [segment["slot"] for segment in info["segments"]]
            self.assertEqual(slots, sorted(set(slots)))
            self.assertEqual(len(slots), info["segments_used"])
            self.assertGreater(len(slots), 140)
            rows = self.segfs("info", "--segments", target).split("\n\n")[1].splitlines()
            cells = "".join(row.split()[1] for row in rows)
            self.assertEqual(len(cells), info["segments_total"])
            self.assertEqual([slot for slot, cell in enumerate(cells) if cell != "."], slots)
            if target == self.mnt:
                self.umount()

    def test_failed_output_is_a_failure(self):
        done = self.command("sh", "-c", '"$0" sync mnt >/dev/full', self.program, check=False)
        self.assertEqual(done.returncode, 1)
        self.assertIn("standard output", done.stderr)


class Mounting(Mounted):
    def test_r_is_read_only(self):
        self.segfs("mount", "-r", self.image, self.past)
        self.assertIn("ro", mount_table()[self.past][2])


class Unmounting(Mounted):
    def test_command_after_plain_umount_sees_everything(self):
        for seed, then in enumerate(('digest "$1"', 'mount "$1" mnt', 'mount -o ro "$1" mnt')):
            (self.dir / "source").write_bytes(noise(20 * MIB, seed))
            script = f'cp source mnt/file && fusermount3 -u mnt && "$0" {then}'
            output = self.command("sh", "-c", script, self.program, self.image).stdout
            if output:
                self.mount()
                self.assertEqual(self.segfs("digest", self.mnt), output.strip())
            self.assert_bytes(self.file.read_bytes(), noise(20 * MIB, seed))

    def test_umount_waits_for_the_daemon(self):
        self.umount()
        daemon = self.mount_in_front()
        self.file.write_bytes(noise(20 * MIB))
        self.segfs("umount", "mnt/")
        self.assertEqual(daemon.poll(), 0)

    def test_busy_mount_stays(self):
        with open(self.file, "w"):
            self.refused("umount", self.mnt, says="busy")
        self.assertIn(self.mnt, mount_table())

    def test_signal_keeps_cached_writes(self):
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            self.umount()
            daemon = self.mount_in_front()
            fd = os.open(self.file, os.O_WRONLY | os.O_CREAT)
            os.write(fd, noise(MIB, number))
            daemon.send_signal(number)
            self.assertEqual((daemon.communicate()[1], daemon.returncode), ("", 0))
            with self.assertRaises(OSError):
                os.close(fd)
            self.assertNotIn(self.mnt, mount_table())
            self.mount()
            self.assert_bytes(self.file.read_bytes(), noise(MIB, number))

    def test_dead_daemon_is_reported(self):
        self.umount()
        daemon = self.mount_in_front()
        self.mnt.stat()
        daemon.kill()
        daemon.wait()
        self.refused("sync", self.mnt, says="daemon has died")
        self.refused("mount", self.image, self.mnt, says="daemon has died")
        self.assertEqual(self.info(self.image)["inodes"], 1)
        self.refused("umount", "mnt/", says="unmounted, but its daemon had died")
        self.mount()

    @needs_root
    def test_bind_mount_keeps_the_daemon(self):
        self.command("mount", "--bind", self.mnt, self.past)
        self.umount()
        (self.past / "file").write_text("through the other")
        self.refused("mount", self.image, self.mnt, says="already mounted")
        self.segfs("umount", self.past)
        self.mount()
        self.assertEqual(self.file.read_text(), "through the other")


@needs_root
class BlockDevice(Case):
    def check_device(self, sector_size):
        backing = self.blank("backing", 256 * MIB)
        self.image = self.loop_device(backing, sector_size)
        self.segfs("mkfs", self.image)
        self.mount()
        files = {f"file{size}": noise(size, size) for size in (1, 511, 4097, 20 * MIB + 1)}
        for name, data in files.items():
            (self.mnt / name).write_bytes(data)
            tid = self.segfs("sync", self.image)
        digest = self.segfs("digest", self.mnt)
        for name in files:
            (self.mnt / name).unlink()
        self.refused("mount", self.image, self.past, says="already mounted")
        self.assertNotEqual(self.command("mkfs.ext4", "-q", self.image, check=False).returncode, 0)
        self.remount()
        self.mount_past(tid)
        for name, data in files.items():
            self.assert_bytes((self.past / name).read_bytes(), data)
        self.umount()
        self.assertEqual(self.segfs("digest", "--at", tid, backing), digest)

    def test_512_byte_sectors(self):
        self.check_device(512)

    def test_4096_byte_sectors(self):
        self.check_device(4096)
