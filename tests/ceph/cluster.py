"""A Ceph cluster of real daemons, on loopback and in a temporary directory.

Every program is given the cluster's own configuration file, so none looks for another.
"""
import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

TIMEOUT = 240
GIB = 1 << 30
POOL = "volumes"
PROGRAMS = ("ceph", "ceph-authtool", "ceph-mon", "ceph-osd", "monmaptool", "rados")

CONFIG = """\
[global]
fsid = {fsid}
mon host = v2:127.0.0.1:{port}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
keyring = {top}/keyring
run dir = {top}
crash dir = {top}
admin socket =
log file =
mon cluster log file =
mon data = {top}/mon
osd data = {top}/osd$id
mon data avail crit = 0
mon allow pool size one = true
auth allow insecure global id reclaim = false
paxos propose interval = 0.02
paxos min wait = 0.01
osd crush chooseleaf type = 0
osd pool default pg autoscale mode = off
osd class update on start = false
osd crush update on start = false
osd heartbeat grace = 120
osd scrub load threshold = 0
bluestore block size = {osd_bytes}
bluestore fsck on mkfs = false
osd memory target = 1073741824
[mon]
log file = {top}/mon.log
[osd]
log file = {top}/osd$id.log
keyring = {top}/osd$id/keyring
"""


class ClusterError(Exception):
    pass


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Cluster:
    """A handle on the cluster in `top`. Any process may make one."""

    def __init__(self, top: Path) -> None:
        self.top, self.conf = top, top / "ceph.conf"
        self.env = self.environment(os.environ)
        self.children: list[subprocess.Popen] = []

    def environment(self, base: Mapping[str, str]) -> dict[str, str]:
        """One in which a program finds this cluster, and no other."""
        return {name: value for name, value in base.items()
                if not name.startswith("CEPH_")} | {"CEPH_CONF": str(self.conf)}

    def run(self, program: str, *args: object, stdin: str = "") -> str:
        argv = [program, "-c", str(self.conf), *map(str, args)]
        done = subprocess.run(argv, env=self.env, input=stdin, capture_output=True, text=True,
                              timeout=TIMEOUT, cwd=self.top)
        if done.returncode:
            raise ClusterError(f"{argv} exited with {done.returncode}:\n{done.stderr}")
        return done.stdout

    def ceph(self, *args: object):
        output = self.run("ceph", "--format", "json", *args).strip()
        return json.loads(output) if output else None

    def batch(self, *commands: str) -> None:
        """Starting `ceph` takes longer than most commands do."""
        done = subprocess.run(["ceph", "-c", self.conf], env=self.env, capture_output=True,
                              input="".join(f"{line}\n" for line in commands), text=True,
                              timeout=TIMEOUT, cwd=self.top)
        if done.returncode or "Error" in done.stderr or "Invalid" in done.stderr:
            raise ClusterError(f"{commands}:\n{done.stderr}")

    def spawn(self, program: str, name: object, *args: str) -> subprocess.Popen:
        with open(self.top / "output", "ab") as output:
            child = subprocess.Popen([program, "-c", self.conf, "-i", str(name), *args],
                                     env=self.env, cwd=self.top, stdin=subprocess.DEVNULL,
                                     stdout=output, stderr=output)
        self.children.append(child)
        return child

    def start_monitor(self, osd_bytes: int) -> None:
        fsid, port, keyring = uuid.uuid4(), free_port(), self.top / "keyring"
        self.conf.write_text(CONFIG.format(fsid=fsid, port=port, top=self.top, osd_bytes=osd_bytes))
        self.run("ceph-authtool", "--create-keyring", keyring, "--gen-key", "-n", "mon.",
                 "--cap", "mon", "allow *")
        self.run("ceph-authtool", keyring, "--gen-key", "-n", "client.admin",
                 "--cap", "mon", "allow *", "--cap", "osd", "allow *")
        self.run("monmaptool", "--create", "--fsid", fsid, "--addv", "a",
                 f"[v2:127.0.0.1:{port}]", self.top / "monmap")
        self.run("ceph-mon", "--mkfs", "-i", "a", "--monmap", self.top / "monmap",
                 "--keyring", keyring)
        self.spawn("ceph-mon", "a", "-f")

    def make_osds(self, count: int) -> None:
        commands, makers = [], []
        for number in range(count):
            folder, name = self.top / f"osd{number}", uuid.uuid4()
            key = self.run("ceph-authtool", "--gen-print-key").strip()
            folder.mkdir()
            (folder / "keyring").write_text(f"[osd.{number}]\nkey = {key}\n")
            makers.append(self.spawn("ceph-osd", number, "--mkfs", "--no-mon-config",
                                     "--osd-uuid", str(name)))
            commands += [f"osd new {name} {number}",
                         f"osd crush add osd.{number} 1 root=default"]
            with open(self.top / "osd-keys", "a") as keys:
                keys.write(f"[osd.{number}]\nkey = {key}\ncaps mon = \"allow profile osd\"\n"
                           "caps osd = \"allow *\"\ncaps mgr = \"allow profile osd\"\n")
        self.batch(*commands)
        self.ceph("auth", "import", "-i", self.top / "osd-keys")
        if any(maker.wait(TIMEOUT) for maker in makers):
            raise ClusterError(f"ceph-osd --mkfs failed:\n{(self.top / 'output').read_text()}")

    def start_osd(self, number: int) -> None:
        (self.top / f"osd{number}.pid").write_text(str(self.spawn("ceph-osd", number, "-f").pid))

    def signal_osd(self, number: int, signal_number: int) -> None:
        os.kill(int((self.top / f"osd{number}.pid").read_text()), signal_number)

    def await_osds(self, count: int) -> None:
        deadline = time.monotonic() + TIMEOUT
        while self.ceph("osd", "stat")["num_up_osds"] != count:
            if time.monotonic() > deadline:
                raise ClusterError(f"waited in vain for {count} OSDs:\n"
                                   f"{(self.top / 'output').read_text()}")
            time.sleep(0.5)

    def objects(self, pool: str, name: str) -> list[str]:
        return sorted(each for each in self.run("rados", "-p", pool, "ls").splitlines()
                      if each.startswith(f"{name}."))

    def stop(self) -> None:
        """The data is thrown away, so nothing needs a clean end."""
        for child in self.children:
            child.send_signal(signal.SIGKILL)
        for child in self.children:
            child.wait(TIMEOUT)


def replicated(pool: str, size: int, groups: int = 4) -> list[str]:
    return [f"osd pool create {pool} {groups} {groups} replicated --size {size}",
            f"osd pool set {pool} min_size 1"]


def erasure_coded(pool: str, overwrites: bool) -> list[str]:
    return ["osd erasure-code-profile set two-and-one k=2 m=1 crush-failure-domain=osd",
            f"osd pool create {pool} 2 2 erasure two-and-one",
            f"osd pool set {pool} min_size 2",
            *[f"osd pool set {pool} allow_ec_overwrites true"] * overwrites]


@contextlib.contextmanager
def running(osds: int, pools: list[str], osd_bytes: int = 8 * GIB) -> Iterator[Cluster]:
    """`pools` are the commands that make them."""
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        raise ClusterError(f"cannot find {', '.join(missing)}; run tools/install-packages ceph")
    cluster = Cluster(Path(tempfile.mkdtemp(prefix="segfs-ceph-")).resolve())
    try:
        cluster.start_monitor(osd_bytes)
        cluster.make_osds(osds)
        for number in range(osds):
            cluster.start_osd(number)
        cluster.await_osds(osds)
        cluster.batch(*pools)
        yield cluster
    finally:
        cluster.stop()
        shutil.rmtree(cluster.top)
