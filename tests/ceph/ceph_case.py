"""What the tests on Ceph share. tests/runner.py names its cluster in $SEGFS_TEST_CLUSTER."""
import os
import signal
import subprocess
import uuid
from pathlib import Path

from cluster import POOL, Cluster, running
from harness import TIMEOUT, Case, needs_root

BECOME_HOST = ('echo "$0" >/proc/sys/kernel/hostname && mkdir -p /run/segfs && '
               'mount -t tmpfs -o mode=711 tmpfs /run/segfs && echo up && exec sleep infinity')
SHORT_LEASE = ("env", "SEGFS_LEASE=2")


class Host:
    """Has its own name, mounts and sockets, so it meets the others only in the cluster.

    Make it before mounting anything, or it would keep a copy of that mount.
    """

    def __init__(self, case, name):
        self.case, self.daemon = case, None
        holder = case.start("unshare", "--mount", "--uts", "sh", "-c", BECOME_HOST, name,
                            stdout=subprocess.PIPE)
        case.assertEqual(holder.stdout.readline(), "up\n")
        self.proc = Path(f"/proc/{holder.pid}")
        self.enter = ("nsenter", f"--target={holder.pid}", "--mount", "--uts", "--wd")
        self.mnt = self.proc / "root" / case.mnt.relative_to("/")
        self.log = case.dir / f"{name}.log"

    def attempt(self, *args):
        return self.case.command(*self.enter, self.case.program, *args, check=False)

    def segfs(self, *args):
        done = self.attempt(*args)
        self.case.assertEqual((done.returncode, done.stderr), (0, ""), args)
        return done.stdout.strip()

    def shell(self, script):
        """Runs in the mount."""
        return self.case.command(*self.enter, "sh", "-ec", f'cd "$0"; {script}',
                                 self.case.mnt).stdout.strip()

    def mount(self, *args, prefix=()):
        case = self.case
        with open(self.log, "w") as log:
            self.daemon = case.start(*self.enter, *prefix, case.program, "mount", "-f", *args,
                                     case.image, case.mnt, stderr=log)
        case.wait_until(lambda: self.daemon.poll() is not None
                        or f" {case.mnt} " in (self.proc / "mounts").read_text())
        case.assertIsNone(self.daemon.poll(), self.log.read_text())

    def umount(self):
        self.segfs("umount", self.case.mnt)
        self.case.assertEqual(self.daemon.wait(TIMEOUT), 0, self.log.read_text())

    def freeze(self):
        self.daemon.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.daemon.pid, os.WSTOPPED)

    def thaw(self):
        self.daemon.send_signal(signal.SIGCONT)


@needs_root
class OnCeph(Case):
    """`self.image` is a volume in the cluster, which has yet to be made."""

    def find_cluster(self):
        return Cluster(Path(os.environ["SEGFS_TEST_CLUSTER"]))

    def own_cluster(self, osds, pools):
        return self.enterContext(running(osds, pools))

    def setUp(self):
        self.cluster = self.find_cluster()
        super().setUp()
        self.env = self.cluster.environment(self.env)
        self.name = uuid.uuid4().hex[:12]
        self.image = f"rados://{POOL}/{self.name}"

    def objects(self):
        return self.cluster.objects(POOL, self.name)

    def durably(self, path, data):
        with open(path, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
