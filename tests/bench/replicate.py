#!/usr/bin/env python3
"""Measures replication beside `btrfs send | btrfs receive` and rsync. Needs root.

Each volume is an image in $TMPDIR. Every time runs from starting the command, with the source
already durable, until the copy is durable on the target. segfs goes over TLS on loopback; the
others use a pipe. rsync copies between two btrfs volumes. The host's cache is left warm.
"""
import argparse
import contextlib
import json
import os
import random
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

TIMEOUT = 1800
MIB = 1 << 20
SIZE = 8 << 30


def run(*argv: str | Path) -> str:
    done = subprocess.run(argv, capture_output=True, text=True, timeout=TIMEOUT)
    if done.returncode:
        raise SystemExit(f"{argv} exited with {done.returncode}:\n{done.stderr}")
    return done.stdout.strip()


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def wait_until(condition: Callable[[], object], pause: float = 0.01) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit("waited in vain")
        time.sleep(pause)


def peak_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def change(tree: Path, files: list[Path], seed: int) -> None:
    for name in random.Random(seed).sample(files, min(100, len(files))):
        with open(tree / name, "a") as file:
            file.write(f"/* change {seed} */\n")


class Btrfs:
    """A source with a subvolume in it, and a target."""

    def __init__(self, stack: contextlib.ExitStack, top: Path) -> None:
        self.stack, self.top = stack, top
        self.source, self.target = self.volume("btrfs-source"), self.volume("btrfs-target")
        self.tree, self.count = self.source / "tree", 0
        run("btrfs", "subvolume", "create", self.tree)

    def volume(self, name: str) -> Path:
        image, mnt = self.top / f"{name}.img", self.top / name
        mnt.mkdir()
        image.touch()
        os.truncate(image, SIZE)
        run("mkfs.btrfs", "-q", image)
        run("mount", "-o", "loop,noatime", image, mnt)
        self.stack.callback(run, "umount", mnt)
        return mnt

    def settle(self) -> None:
        self.count += 1
        run("btrfs", "subvolume", "snapshot", "-r", self.tree, self.source / str(self.count))
        run("sync", "-f", self.source)

    def copy(self) -> None:
        parent = ["-p", self.source / str(self.count - 1)] if self.count > 1 else []
        run("bash", "-o", "pipefail", "-c", 'btrfs send -q "$@" | btrfs receive -q "$0"',
            self.target, *parent, self.source / str(self.count))
        run("sync", "-f", self.target)


class Segfs:
    """A mounted master that is being served."""

    def __init__(self, stack: contextlib.ExitStack, top: Path, program: Path) -> None:
        self.stack, self.top, self.program = stack, top, program
        self.image, self.slave, self.key = top / "master.img", top / "slave.img", top / "key"
        self.tree, self.shown = top / "master", top / "slave"
        self.tree.mkdir()
        self.shown.mkdir()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.address = probe.getsockname()
        self.link: list[str | Path] = ["%s:%d" % self.address, "--key", self.key]
        run(program, "mkfs", "--size", str(SIZE), self.image)
        run(program, "replicate", "keygen", self.key)
        self.mount()

    def start(self, *args: str | Path) -> subprocess.Popen[bytes]:
        with open(self.top / "log", "a") as log:
            process = subprocess.Popen([self.program, *args], stdout=log, stderr=log)
        self.stack.callback(process.wait, TIMEOUT)
        self.stack.callback(process.terminate)
        return process

    def mount(self) -> None:
        self.daemon = self.start("mount", "-f", self.image, self.tree)
        wait_until(self.tree.is_mount)

    def is_listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(self.address) == 0

    def serve(self) -> None:
        """From a new daemon, so that its peak is that of replicating."""
        run(self.program, "umount", self.tree)
        self.mount()
        self.server = self.start("replicate", "serve", self.tree, "--listen", *self.link)
        wait_until(self.is_listening)

    def settle(self) -> None:
        run(self.program, "sync", self.tree)

    def copy(self) -> None:
        run(self.program, "replicate", "follow", self.slave, "--once", "--from", *self.link)

    def verify(self) -> None:
        if run(self.program, "digest", self.slave) != run(self.program, "digest", self.tree):
            raise SystemExit("the slave differs from its master")

    def info(self, target: Path) -> dict[str, int]:
        return dict(json.loads(run(self.program, "info", "--json", target)))

    @contextlib.contextmanager
    def following(self) -> Iterator[int]:
        """Makes a second slave, which is mounted. Gives its process id once it has caught up."""
        follower = self.start("replicate", "follow", self.top / "second.img", "--mount",
                              self.shown, "--from", *self.link)
        wait_until(self.shown.is_mount)
        wait_until(lambda: self.info(self.shown)["tid"] == self.info(self.tree)["tid"], 0.1)
        yield follower.pid
        run(self.program, "umount", self.shown)


def compare(what: str, times: dict[str, float]) -> None:
    print(f"{what}: " + ", ".join(f"{name} {took:.3f} s" for name, took in times.items())
          + f"; {times['btrfs'] / times['segfs']:.1f}x btrfs, "
          + f"{times['rsync'] / times['segfs']:.1f}x rsync", flush=True)


def copying(segfs: Segfs, btrfs: Btrfs, files: list[Path], rounds: int) -> None:
    mirror = btrfs.volume("rsync-target")

    def rsync() -> None:
        run("rsync", "-aHAX", "--delete", f"{btrfs.tree}/", mirror)
        run("sync", "-f", mirror)

    ways = {"segfs": segfs.copy, "btrfs": btrfs.copy, "rsync": rsync}

    def turn() -> dict[str, float]:
        segfs.settle()
        btrfs.settle()
        return {name: seconds(copy) for name, copy in ways.items()}

    compare("first copy", turn())
    turns = []
    for seed in range(rounds):
        change(segfs.tree, files, seed)
        change(btrfs.tree, files, seed)
        turns.append(turn())
    compare(f"after 100 small changes, median of {rounds}",
            {name: statistics.median(each[name] for each in turns) for name in ways})
    segfs.verify()


def latency(segfs: Segfs, count: int) -> None:
    delays = []
    with open(segfs.tree / "probe", "wb", buffering=0) as probe:
        os.fsync(probe.fileno())
        wait_until((segfs.shown / "probe").exists)
        for i in range(count):
            text = b"%15d\n" % i * 256
            os.pwrite(probe.fileno(), text, 0)
            os.fsync(probe.fileno())
            delays.append(1000 * seconds(lambda: wait_until(
                lambda: (segfs.shown / "probe").read_bytes() == text, 0.0001)))
    delays.sort()
    print(f"fsync to visible, {count} times: median {delays[count // 2]:.1f} ms, "
          f"p99 {delays[count * 99 // 100]:.1f} ms, worst {delays[-1]:.1f} ms")


def memory(side: str, pids: list[int], cache: int) -> None:
    peak = sum(map(peak_bytes, pids))
    print(f"memory of the {side}: peak {peak / MIB:.1f} MiB, cache {cache / MIB:.1f} MiB, "
          f"beyond it {(peak - cache) / MIB:.1f} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("segfs", type=Path, help="the built command")
    parser.add_argument("--source", type=Path, default=Path("/usr/include"))
    parser.add_argument("--copies", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=5, help="of 100 changes")
    parser.add_argument("--fsyncs", type=int, default=1000)
    args = parser.parse_args()
    with contextlib.ExitStack() as stack:
        top = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="segfs-bench-")))
        segfs, btrfs = Segfs(stack, top, args.segfs.resolve()), Btrfs(stack, top)
        for tree in (segfs.tree, btrfs.tree):
            for i in range(args.copies):
                run("cp", "-a", args.source, tree / str(i))
        entries = sorted(btrfs.tree.rglob("*"))
        files = [path for path in entries if path.is_file() and not path.is_symlink()]
        print(f"{len(entries)} entries, {sum(f.stat().st_size for f in files) / 1e6:.0f} MB")
        segfs.serve()
        copying(segfs, btrfs, [path.relative_to(btrfs.tree) for path in files], args.rounds)
        with segfs.following() as follower:
            latency(segfs, args.fsyncs)
            memory("master (daemon and serve)", [segfs.daemon.pid, segfs.server.pid],
                   segfs.info(segfs.tree)["cache_bytes"])
            memory("slave", [follower], segfs.info(segfs.shown)["cache_bytes"])


if __name__ == "__main__":
    main()
