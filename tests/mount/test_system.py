"""The installed product, as mount(8), fsck(8), systemd, syslog and bash meet it."""
import configparser
import os
import shlex
import signal
import socket
import subprocess

from harness import MIB, TIMEOUT, Case, mount_table, needs_root, noise
from installed_case import Installed


@needs_root
class Helpers(Installed):
    def setUp(self):
        super().setUp()
        self.show_helpers()
        self.blank(self.image.name, 64 * MIB)
        self.command("mkfs", "-t", "segfs", "-q", "-L", "work", self.image)

    def options(self):
        return set(mount_table()[self.mnt][2])

    def test_mkfs_mount_and_umount(self):
        self.assertEqual(self.status("mkfs", "-t", "segfs", self.image), 1)
        self.command("mkfs", "-t", "segfs", "-f", "--label", "new", self.image)
        for source in (self.image, self.loop_device(self.image)):
            self.command("mount", "-t", "segfs", "-o", "noexec,cache=8M", source, self.mnt)
            self.assertEqual(self.command("findmnt", "-rno", "SOURCE,FSTYPE", self.mnt).stdout,
                             f"{source} fuse.segfs\n")
            self.assertLessEqual({"rw", "noexec"}, self.options())
            self.assertEqual(self.info(self.mnt)["label"], "new")
            (self.mnt / "file").write_bytes(noise(MIB, len(str(source))))
            self.command("umount", source)
            # No command is given the chance to wait for the daemon.
            copy = self.dir / "copy.img"
            copy.write_bytes(source.read_bytes())
            self.segfs("mount", "-o", "ro", copy, self.past)
            self.assert_bytes((self.past / "file").read_bytes(), noise(MIB, len(str(source))))
            self.command("umount", self.past)

    def test_fstab(self):
        self.mount()
        (self.mnt / "file").write_text("old")
        self.segfs("snapshot", "create", self.mnt, "then")
        (self.mnt / "file").write_text("new")
        self.umount()
        fstab = self.dir / "fstab"
        fstab.write_text(
            f"{self.image} {self.mnt} segfs defaults,nodev,relatime,_netdev,users,"
            "x-systemd.automount,comment=a,errors=remount-ro 0 2\n"
            f"{self.image} {self.past} fuse.segfs at=then,nofail 0 0\n")
        for _ in range(2):  # the second finds them mounted
            self.command("mount", "-a", "-T", fstab)
        self.assertEqual([(path / "file").read_text() for path in (self.mnt, self.past)],
                         ["new", "old"])
        self.assertLessEqual({"rw", "nodev", "nosuid", "noexec"}, self.options())
        self.env["FSTAB_FILE"] = str(fstab)
        self.command("umount", self.mnt, self.past)
        self.assertEqual(self.own_mounts(), [])
        self.assertIn("Clean", self.command("fsck", "-A").stdout)

    def test_refusals_have_mount_s_statuses(self):
        mount = ("mount", "-t", "segfs", self.image, self.mnt)
        self.assertEqual(self.status(*mount, "-o", "nonsense"), 1)
        self.assertEqual(self.status(*mount[:3], self.blank("zeros", MIB), self.mnt), 32)
        self.command(*mount, "-f")
        self.assertEqual(self.own_mounts(), [])
        self.command(*mount, "-s", "-o", "nonsense")
        with open(self.mnt / "file", "w"):
            self.assertEqual(self.status("umount", self.mnt), 32)

    def test_a_frozen_daemon_can_be_detached(self):
        daemon = self.mount_in_front()
        self.mnt.stat()
        daemon.send_signal(signal.SIGSTOP)
        self.command("umount", "-cl", self.mnt)
        self.assertEqual(self.own_mounts(), [])
        daemon.send_signal(signal.SIGCONT)
        self.assertEqual(daemon.wait(TIMEOUT), 0)

    def test_remounting_read_only_is_durable(self):
        daemon = self.mount_in_front()
        self.command("mount", "-o", "remount,ro,noexec", self.mnt)
        self.assertLessEqual({"ro", "noexec"}, self.options())
        self.command("mount", "-o", "remount,rw,exec", self.mnt)
        self.assertEqual({"ro", "noexec"} & self.options(), set())
        self.assertEqual(self.status("mount", "-o", "remount,sync", self.mnt), 32)
        (self.mnt / "file").write_text("kept")
        self.command("mount", "-o", "remount,ro", self.mnt)
        self.kill(daemon)
        self.mount("-o", "ro,nosuid")
        self.assertEqual((self.mnt / "file").read_text(), "kept")
        self.assertEqual(self.status("mount", "-o", "remount,rw", self.mnt), 32)
        self.command("mount", "-o", "remount,suid", self.mnt)
        self.assertLessEqual({"ro", "nosuid"}, self.options())

    def test_fsck(self):
        self.mount()
        (self.mnt / "file").write_bytes(noise(MIB))
        self.umount()
        fsck = ("fsck", "-t", "segfs", self.image)
        self.assertEqual([self.status(*fsck, *more) for more in ([], ["-a"], ["-y"])], [0, 0, 0])
        with open(self.image, "r+b") as image:
            image.seek(image.read().index(noise(MIB)[5000:5032]))
            image.write(b"damage")
        with self.unchanged(self.image):
            self.assertEqual([self.status(*fsck, more) for more in ("-p", "-pf", "-n", "-ny")],
                             [0, 4, 4, 16])
        self.assertEqual([self.status(*fsck, more) for more in ("-y", "-n")], [1, 0])
        self.assertEqual(self.status("fsck", "-t", "segfs", "-a", self.blank("zeros", MIB)), 8)


class Services(Installed):
    def unit(self, kind):
        return self.prefix / f"lib/systemd/system/segfs-{kind}@.service"

    def start_unit(self, kind, **settings):
        """Runs its command line, expanded as systemd does."""
        unit = configparser.ConfigParser(interpolation=None)
        unit.read(self.unit(kind))
        env = dict(item.split("=") for item in unit["Service"]["Environment"].split()) | settings
        argv = []
        for word in shlex.split(unit["Service"]["ExecStart"]):
            argv += ([env[word[2:-1]]] if word.startswith("${") else
                     env[word[1:]].split() if word.startswith("$") else [word])
        return self.start(*argv, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)

    def test_systemd_finds_no_fault(self):
        done = self.command("systemd-analyze", "verify", self.unit("serve"), self.unit("follow"))
        self.assertEqual(done.stdout + done.stderr, "")

    def test_the_units_replicate_and_stop_on_sigterm(self):
        self.mkfs()
        self.mount()
        (self.mnt / "file").write_text("text")
        self.segfs("sync", self.mnt)
        self.segfs("replicate", "keygen", "key")
        server = self.start_unit("serve", FS="mnt", KEY="key", LISTEN="127.0.0.1:0")
        follower = self.start_unit("follow", VOLUME="copy.img", KEY="key", OPTIONS="--mount past",
                                   FROM=server.stdout.readline().split()[-1])
        self.wait_until((self.past / "file").exists)
        for process in (follower, server):
            process.terminate()
            self.assertEqual(process.wait(TIMEOUT), 0)
        self.assertNotIn(self.past, mount_table())
        self.assertEqual(self.segfs("digest", "copy.img"), self.segfs("digest", self.mnt))


@needs_root
class Syslog(Case):
    def test_a_daemon_logs_text_and_commits_on_sigterm(self):
        devices = self.tmpfs("dev", "mode=755")
        for name in ("fuse", "null", "urandom"):
            st = os.stat(f"/dev/{name}")
            os.mknod(devices / name, st.st_mode, st.st_rdev)
        log = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        log.bind(str(devices / "log"))
        log.settimeout(TIMEOUT)
        self.command("mount", "--bind", devices, "/dev")
        self.addCleanup(self.command, "umount", "-l", "/dev")
        self.image = self.dir / "a\x1b[2J%s.img"
        self.mkfs()
        self.mount()
        first = log.recv(4096).decode()
        self.assertRegex(first, r"\A<30>.* segfs\[\d+\]: .*/a\\x1b\[2J%s.img: mounted on /")
        (self.mnt / "file").write_text("text")
        os.kill(int(first.split("segfs[")[1].split("]")[0]), signal.SIGTERM)
        self.assertIn(": unmounted from ", log.recv(4096).decode())
        self.mount()
        self.assertEqual((self.mnt / "file").read_text(), "text")


class Completion(Installed):
    def complete(self, line):
        script = """source "$1"; shift; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
                    _segfs "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}" """
        return self.command("bash", "-c", script, "bash",
                            self.prefix / "share/bash-completion/completions/segfs",
                            "segfs", *line.split(" ")).stdout.split()

    def test_commands_actions_options_and_values(self):
        for line, words in {
                "s": ["scrub", "send", "snapshot", "sync"], "--v": ["--version"],
                "snapshot ": ["create", "delete", "list"], "volume ": ["add", "grow", "remove"],
                "replicate s": ["serve", "status"], "mkfs --s": ["--segment-size", "--size"],
                "mkfs --l": ["--label"], "mkfs --compress z": ["zstd"], "mount dis": [],
                "replicate follow a --o": ["--once"]}.items():
            self.assertEqual(self.complete(line), words, line)
