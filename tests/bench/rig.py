"""Commands with time-outs, loop devices and mounts. Each is undone when its block is left."""
import contextlib
import os
import select
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

MIB, GIB = 1 << 20, 1 << 30
TIMEOUT = 600
EXAMPLES = Path("/usr/share/doc/libfuse3-dev/examples")
EXT4 = "mkfs.ext4 -qF -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 {dev}"


class Failure(Exception):
    """Something that was being measured went wrong."""


@dataclass(frozen=True)
class Kind:
    mkfs: str
    mount: str
    tools: tuple[str, ...] = ()
    is_daemon: bool = True
    has_lower: bool = False


KINDS = {
    "segfs": Kind("{segfs} mkfs {dev}", "{segfs} mount -f {options} {dev} {mnt}"),
    "btrfs": Kind("mkfs.btrfs -qfK {dev}", "mount -o noatime,nodiscard {dev} {mnt}",
                  ("mkfs.btrfs",), is_daemon=False),
    "ext4": Kind(EXT4, "mount -o noatime {dev} {mnt}", ("mkfs.ext4",), is_daemon=False),
    "passthrough": Kind(EXT4, "{passthrough} -f -o source={lower},writeback,cache=always {mnt}",
                        ("mkfs.ext4", "cc", "pkg-config"), has_lower=True),
    "fuse2fs": Kind(EXT4, "fuse2fs {dev} {mnt} -f -o big_writes", ("mkfs.ext4", "fuse2fs")),
}


def fill(template: str, **words: object) -> str:
    return template.format(**{name: shlex.quote(str(word)) for name, word in words.items()})


def require(*tools: str) -> None:
    if missing := sorted({tool for tool in tools if not shutil.which(tool)}):
        raise SystemExit(f"bench: cannot find {', '.join(missing)}; "
                         "run tools/install-packages build bench")


class Process:
    """A shell command in a session of its own, so that all of it can be ended."""

    def __init__(self, command: str) -> None:
        self.command, self.peak_bytes = command, 0
        self.log = tempfile.TemporaryFile(dir="/dev/shm")
        self.child = subprocess.Popen(["bash", "-eo", "pipefail", "-c", command], cwd="/",
                                      stdin=subprocess.DEVNULL, stdout=self.log, stderr=self.log,
                                      start_new_session=True)
        self.pid = self.child.pid

    def ends_within(self, seconds: float) -> bool:
        """Popen.wait() polls when given a time-out, which would add to what is measured."""
        if self.child.returncode is None:
            with open(os.pidfd_open(self.pid), "rb", buffering=0) as handle:
                if not select.select([handle], [], [], seconds)[0]:
                    return False
            _, status, usage = os.wait4(self.pid, 0)
            self.child.returncode = os.waitstatus_to_exitcode(status)
            self.peak_bytes = usage.ru_maxrss * 1024
        return True

    def output(self) -> str:
        self.log.seek(0)
        return self.log.read().decode(errors="replace").strip()

    def finish(self, timeout: float = TIMEOUT, status: int = 0) -> str:
        try:
            if not self.ends_within(timeout):
                raise Failure(f"{self.command}: not finished after {timeout:.0f} s")
        finally:
            self.kill()
        if self.child.returncode != status:
            raise Failure(f"{self.command}: status {self.child.returncode}\n"
                          f"{self.output()[-1000:]}")
        return self.output()

    def kill(self) -> None:
        if not self.ends_within(0):
            os.killpg(self.pid, signal.SIGKILL)
            self.ends_within(10)


def shell(command: str, timeout: float = TIMEOUT) -> str:
    return Process(command).finish(timeout)


def drop_caches() -> None:
    shell("sync; echo 3 >/proc/sys/vm/drop_caches")


def is_mounted(folder: Path) -> bool:
    """Asks the mount table, as the mount itself may be dead or stuck."""
    name = os.fsencode(folder)
    for byte in b"\\ \t\n":
        name = name.replace(bytes([byte]), b"\\%03o" % byte)
    return b" %s " % name in Path("/proc/self/mounts").read_bytes()


class Rig:
    """Where a run keeps its images and programs, and in memory its inputs."""

    def __init__(self, segfs: Path, top: Path, inputs: Path) -> None:
        self.segfs, self.top, self.inputs = segfs, top, inputs
        self.mnt, self.lower, self.passthrough = top / "mnt", top / "lower", inputs / "passthrough"
        self.mnt.mkdir()
        self.lower.mkdir()

    def prepare(self, kind: str) -> None:
        require(*KINDS[kind].tools)
        if not KINDS[kind].has_lower or self.passthrough.exists():
            return
        if not (EXAMPLES / "passthrough_ll.c").exists():
            raise SystemExit(f"bench: {EXAMPLES}/passthrough_ll.c is missing. If dpkg is set to "
                             "exclude /usr/share/doc (see /etc/dpkg/dpkg.cfg.d), undo that and "
                             "reinstall libfuse3-dev; or leave passthrough out with --fs")
        shell(fill("cc -O2 -I{examples} {examples}/passthrough_ll.c -o {out} "
                   "$(pkg-config --cflags --libs fuse3)", examples=EXAMPLES, out=self.passthrough))

    @contextlib.contextmanager
    def volume(self, kind: str, size: int = 6 * GIB, sparse: bool = False) -> Iterator["Volume"]:
        """A new filesystem, not yet mounted, on a new loop device that uses direct I/O."""
        image = self.top / "disk.img"
        with contextlib.ExitStack() as stack:
            stack.callback(image.unlink, missing_ok=True)
            shell(fill("truncate -s {size} {image}" if sparse else "fallocate -l {size} {image}",
                       size=size, image=image))
            stack.callback(shell, fill("losetup -nO NAME -j {image} | xargs -r losetup -d",
                                       image=image))
            volume = Volume(self, KINDS[kind], shell(fill(
                "losetup --find --show --direct-io=on {image}", image=image)))
            stack.callback(volume.abandon)
            shell(volume.fill(volume.kind.mkfs))
            yield volume


@contextlib.contextmanager
def new_rig(segfs: Path) -> Iterator[Rig]:
    top, inputs = (Path(tempfile.mkdtemp(prefix="segfs-bench-", dir=parent)).resolve()
                   for parent in (None, "/dev/shm"))
    try:
        yield Rig(segfs, top, inputs)
    finally:
        shell(fill("rm -rf --one-file-system {top} {inputs}", top=top, inputs=inputs))


class Volume:
    def __init__(self, rig: Rig, kind: Kind, dev: str) -> None:
        self.rig, self.kind, self.dev = rig, kind, dev
        self.daemon: Process | None = None

    def fill(self, template: str, **words: object) -> str:
        rig = self.rig
        return fill(template, segfs=rig.segfs, passthrough=rig.passthrough, dev=self.dev,
                    mnt=rig.mnt, lower=rig.lower, inputs=rig.inputs, **words)

    def mount(self, options: str = "", prelude: str = ":") -> None:
        """A daemon's shell runs the prelude first."""
        command = self.fill(self.kind.mount.replace("{options}", options))
        if self.kind.has_lower:
            shell(self.fill("mount -o noatime {dev} {lower}"))
        if not self.kind.is_daemon:
            shell(command)
            return
        self.daemon = Process(f"{prelude}; ulimit -n $(ulimit -Hn); exec {command}")
        deadline = time.monotonic() + TIMEOUT
        while not is_mounted(self.rig.mnt):
            if self.daemon.ends_within(0.002) or time.monotonic() > deadline:
                raise Failure(f"{command}: did not mount\n{self.daemon.output()}")
        # This returns once the daemon answers.
        shell(self.fill("stat {mnt}"))

    def umount(self) -> None:
        """Returns once everything is on the device."""
        shell(self.fill("umount {mnt}"))
        if self.daemon:
            self.daemon.finish()
            self.daemon = None
        if self.kind.has_lower:
            shell(self.fill("umount {lower}"))

    def abandon(self) -> None:
        """Kills the daemon, and takes away whatever is still mounted."""
        if self.daemon:
            self.daemon.kill()
            self.daemon = None
        for folder in (self.rig.mnt, self.rig.lower):
            if is_mounted(folder):
                shell(fill("umount --lazy --no-canonicalize {folder}", folder=folder))

    def proc(self) -> Path:
        assert self.daemon
        return Path(f"/proc/{self.daemon.pid}")
