"""The commands, on a volume in Ceph."""
import json
import os
import re
import subprocess
from pathlib import Path

from ceph_case import Host, OnCeph
from cluster import POOL
from harness import MIB, TIMEOUT, describe, noise


class Commands(OnCeph):
    def test_history_through_a_mount(self):
        self.mkfs()
        self.mount()
        file, secret = self.mnt / "file", self.mnt / "secret"
        file.write_bytes(noise(3 * MIB))
        first = self.segfs("snapshot", "create", self.image, "first")
        digest = self.segfs("digest", self.mnt)
        file.write_text("second")
        self.assertRegex(self.segfs("diff", self.mnt, "first"), "file")
        self.assertEqual(len(json.loads(self.segfs("history", "--json", file))), 2)
        self.segfs("undo", file)
        self.assert_bytes(file.read_bytes(), noise(3 * MIB))
        secret.write_text("swordfish")
        self.segfs("sync", self.image)
        self.assertTrue(self.is_stored(b"swordfish"))
        secret.unlink()
        self.segfs("purge", "--yes", secret)
        self.assertFalse(self.is_stored(b"swordfish"))
        self.segfs("rollback", self.mnt, first)
        self.segfs("scrub", self.mnt)
        self.mount_past(first)
        self.assertEqual(describe(self.past), describe(self.mnt))
        self.segfs("umount", self.past)
        self.segfs("nohistory", file)
        self.segfs("nohistory", "--off", file)
        self.umount()
        self.assertEqual(self.segfs("digest", "--at", "first", self.image), digest)
        self.assert_clean()

    def is_stored(self, text):
        dump = self.dir / "dump"
        self.cluster.run("rados", "-p", POOL, "export", dump)
        return text in dump.read_bytes()

    def test_without_a_mount(self):
        self.mkfs("--label", "far", "--segment-size", "8M")
        self.mount()
        (self.mnt / "file").write_bytes(noise(20 * MIB))
        self.umount()
        digest = self.segfs("digest", self.image)
        self.assertEqual(self.info(self.image)["label"], "far")
        self.assertEqual(self.segfs("sync", self.image), self.info(self.image)["tid"])
        self.segfs("snapshot", "create", self.image, "kept")
        (self.dir / "tree").mkdir()
        (self.dir / "tree/note").write_text("imported")
        self.segfs("import", self.image, "tree")
        self.assertEqual(self.segfs("ls", self.image).split(), ["file", "note"])
        self.assertEqual(self.segfs("cat", self.image, "note"), "imported")
        self.assertEqual(self.command("sh", "-c", '"$0" export "$1" | tar -xO --wildcards "*note"',
                                      self.program, self.image).stdout, "imported")
        self.segfs("rollback", self.image, "kept")
        self.assertRegex(self.segfs("snapshot", "list", self.image), "kept")
        self.segfs("config", self.image, "compression=zstd")
        self.assertRegex(self.segfs("config", self.image), "zstd")
        self.segfs("prune", "--all", self.image)
        self.segfs("repack", "--all", self.image)
        self.segfs("scrub", self.image)
        done = self.command(self.program, "fsck", "--rebuild-index", self.image, check=False)
        self.assertEqual((done.returncode, done.stderr), (1, ""))
        self.assert_clean()
        self.assertEqual(self.segfs("digest", self.image), digest)
        self.mount("-o", "noindex")
        self.assert_bytes((self.mnt / "file").read_bytes(), noise(20 * MIB))

    def test_freed_segments_delete_their_objects_and_it_grows(self):
        self.mkfs(size="32M")
        self.mount()
        self.segfs("volume", "grow", self.mnt, "--size", "128M")
        self.durably(self.mnt / "file", noise(48 * MIB))
        self.assertGreater(len(self.objects()), 48)
        (self.mnt / "file").unlink()
        self.segfs("prune", "--all", self.mnt)
        self.segfs("repack", self.mnt)
        self.umount()
        self.assertLess(len(self.objects()), 10)
        self.segfs("volume", "grow", self.image, "--size", "1T")
        self.assertEqual(self.info(self.image)["total_bytes"], 1 << 40)
        self.assertLess(len(self.objects()), 12)

    def test_an_image_moves_into_the_cluster(self):
        shared, self.image = self.image, self.dir / "disk.img"
        self.mkfs(size="32M")
        self.mount()
        (self.mnt / "file").write_bytes(noise(5 * MIB))
        self.segfs("volume", "add", self.mnt, shared, "--size", "64M")
        self.segfs("volume", "remove", self.mnt, self.image)
        self.umount()
        self.image.unlink()
        self.image = shared
        self.mount()
        self.assert_bytes((self.mnt / "file").read_bytes(), noise(5 * MIB))

    def test_a_missing_or_short_object_gives_eio(self):
        self.mkfs("--compress", "none")
        self.mount()
        (self.mnt / "file").write_bytes(noise(8 * MIB))
        self.umount()
        stripes = self.objects()
        self.cluster.run("rados", "-p", POOL, "rm", stripes[4])
        self.cluster.run("rados", "-p", POOL, "truncate", stripes[6], 20000)
        self.mount("-o", "ro")
        expected, failures = noise(8 * MIB), 0
        with open(self.mnt / "file", "rb", buffering=0) as file:
            for offset in range(0, 8 * MIB, MIB // 4):
                try:
                    self.assertEqual(os.pread(file.fileno(), 4096, offset),
                                     expected[offset:offset + 4096])
                except OSError:
                    failures += 1
        self.assertIn(failures, range(6, 11))
        done = self.command(self.program, "scrub", self.image, check=False)
        self.assertEqual(done.returncode, 1)
        self.assertRegex(done.stdout, "segment .* damaged")


class Replication(OnCeph):
    def serve(self, fs):
        server = self.start(self.program, "replicate", "serve", fs, "--listen", "127.0.0.1:0",
                            "--key", "key", stdout=subprocess.PIPE)
        self.addCleanup(server.wait, TIMEOUT)
        self.addCleanup(server.terminate)
        return re.fullmatch(r"listening on (\S+)\n", server.stdout.readline())[1]

    def pull(self, volume, address):
        self.segfs("replicate", "follow", volume, "--from", address, "--key", "key", "--once")

    def test_a_slave_lives_there_and_becomes_a_master(self):
        slave, self.image = self.image, self.dir / "disk.img"
        self.mkfs(size="64M")
        self.mount()
        self.segfs("replicate", "keygen", "key")
        address = self.serve(self.mnt)
        for seed in (1, 2):
            (self.mnt / f"file{seed}").write_bytes(noise(3 * MIB, seed))
            self.pull(slave, address)
        follower = self.start(self.program, "replicate", "follow", slave, "--from", address,
                              "--key", "key", "--mount", self.past, stderr=subprocess.PIPE)
        self.durably(self.mnt / "live", b"")
        self.wait_until(lambda: (self.past / "live").exists() or follower.poll() is not None)
        digest = self.segfs("digest", self.mnt)
        self.wait_until(lambda: self.segfs("digest", slave) == digest)
        self.assertRegex(self.segfs("replicate", "status", slave), "slave")
        self.segfs("umount", self.past)
        self.segfs("replicate", "promote", slave)
        self.assertEqual(self.info(slave)["role"], "master")

        address = self.serve(slave)
        self.pull("copy.img", address)
        self.assertEqual(self.segfs("digest", "copy.img"), digest)
        self.segfs("snapshot", "create", slave, "later")
        self.pull("copy.img", address)
        self.assertRegex(self.segfs("snapshot", "list", "copy.img"), "later")
        stripe = self.objects()[3]
        (self.dir / "junk").write_bytes(bytes(5000))
        self.cluster.run("rados", "-p", POOL, "put", stripe, self.dir / "junk", "--offset", 300000)
        self.assertEqual(self.command(self.program, "scrub", slave, check=False).returncode, 1)
        self.segfs("scrub", slave, "--heal-from", self.serve("copy.img"), "--key", "key")
        self.command("bash", "-o", "pipefail", "-c", '"$0" send "$1" | "$0" receive "$1-2"',
                     self.program, slave)
        self.assertEqual(self.segfs("digest", f"{slave}-2"), digest)


class Refusals(OnCeph):
    def test_names_and_settings(self):
        for name in ("rados://", f"rados://{POOL}", f"rados://{POOL}/", f"rados://{POOL}/a/b",
                     f"rados://{POOL}/a\nb", f"rados://{POOL}/{'x' * 201}"):
            self.refused("mkfs", "--size", "64M", name, says="write rados://POOL/NAME")
        self.refused("mount", "rados://absent/x", self.mnt, says="no such pool")
        self.refused("info", self.image, says="no such volume")
        self.refused("mkfs", self.image, says="--size")
        self.refused("mkfs", "--size", "64M", f"{self.image},rados://absent/x", says="no such pool")
        self.assertEqual(self.objects(), [])
        self.cluster.run("rados", "-p", POOL, "create", f"{self.name}.segfs")
        self.refused("mkfs", "--force", "--size", "64M", self.image, says="not a segfs volume's")
        self.env["SEGFS_LEASE"] = "soon"
        self.refused("info", self.image, says="SEGFS_LEASE must be")
        self.env |= {"SEGFS_LEASE": "", "CEPH_CONF": str(self.dir / "absent.conf")}
        self.refused("info", self.image, says="cannot read Ceph's configuration .*absent.conf")

    def test_a_damaged_lock_does_not_blocklist_a_whole_host(self):
        self.mkfs()
        for nonce in ("", "/0", f"/{1 << 32}", "/0/5"):
            entry = {"address": f"127.0.0.2:0{nonce}", "host": "h", "pid": 1,
                     "locks": [[0, 2, True]]}
            self.cluster.run("rados", "-p", POOL, "setxattr", f"{self.name}.segfs",
                             f"holder.{'0' * 16}", json.dumps(entry))
            self.refused("snapshot", "create", self.image, "x", says="table of locks is damaged")
        self.assertNotIn("127.0.0.2", self.cluster.run("ceph", "osd", "dump"))

    def test_one_writer_at_a_time(self):
        writer = Host(self, "first")
        self.mkfs()
        self.refused("mkfs", "--size", "64M", self.image, says="already holds a segfs volume")
        writer.mount()
        self.durably(writer.mnt / "file", noise(5 * MIB))
        holder = rf"\(process {writer.daemon.pid} on first has it\)"
        self.refused("mount", self.image, self.mnt, says=f"in use by another writer.*{holder}")
        self.refused("mkfs", "--force", self.image, says=f"in use.*{holder}")
        self.assertEqual(self.segfs("digest", self.image), writer.segfs("digest", self.mnt))
        self.assert_clean()
        writer.umount()
        self.segfs("mkfs", "--force", self.image)
        self.assertLess(len(self.objects()), 5)

    def test_of_several_that_make_it_at_once_one_succeeds(self):
        for number, size in enumerate(("1G", "64M") * 3):
            volume = f"{self.image}-{number}"
            rivals = {label: self.start(self.program, "mkfs", "--size", size, "--label", label,
                                        volume, stdout=subprocess.DEVNULL,
                                        stderr=subprocess.DEVNULL) for label in "abc"}
            winners = [label for label, rival in rivals.items() if not rival.wait(TIMEOUT)]
            self.assertEqual(winners, [self.info(volume)["label"]])

    def test_a_user_with_its_own_keyring(self):
        keyring = self.dir / "keyring"
        self.cluster.run("ceph", "auth", "get-or-create", f"client.{self.name}", "-o", keyring,
                         "mon", "profile rbd", "osd", f"allow rwx pool={POOL}")
        self.env["CEPH_ARGS"] = f"--id {self.name}"
        self.refused("mkfs", "--size", "64M", self.image, says=f"client.{self.name}.*keyring")
        self.env["CEPH_ARGS"] += f" --keyring {keyring}"
        self.mkfs()
        self.env["SEGFS_LEASE"] = "2"
        daemon = self.mount_in_front()
        self.durably(self.mnt / "file", b"kept")
        self.kill(daemon)
        del self.env["SEGFS_LEASE"]
        self.mount()
        self.assertEqual((self.mnt / "file").read_bytes(), b"kept")


class Module(OnCeph):
    def test_it_is_installed_apart_from_the_command(self):
        root, build = self.dir / "root", Path(self.program).parents[1]
        self.command("make", "-s", "-C", build, f"DESTDIR={root}", "install-binPROGRAMS",
                     "install-pkglibLTLIBRARIES")
        self.program, module = next(root.rglob("bin/segfs")), next(root.rglob("rados.so"))
        self.assertNotIn("rados", self.command("ldd", self.program).stdout)
        self.assertIn(b"/%s\0" % bytes(module.parent.relative_to(root)), self.program.read_bytes())
        self.env["SEGFS_MODULE_DIR"] = str(module.parent)
        self.mkfs()
        module.unlink()
        for args in (("info", self.image), ("mount", self.image, self.mnt),
                     ("mkfs", self.image), ("replicate", "status", self.image)):
            self.refused(*args, says="Ceph module is not installed.*install segfs-ceph")
