#!/usr/bin/env python3
"""Measures what history costs on real mounts. docs/performance.md has the method and results."""
import argparse
import contextlib
import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

TIMEOUT = 600


class Volume:
    def __init__(self, program: Path, top: Path) -> None:
        self.program, self.image, self.mnt = program, top / "disk.img", top / "mnt"
        self.mnt.mkdir()
        self.run("mkfs", "--size", "16G", self.image)
        self.run("mount", self.image, self.mnt)

    def run(self, *args: str | Path) -> str:
        return subprocess.check_output([self.program, *args], text=True, timeout=TIMEOUT).strip()

    def remount(self) -> None:
        """Empties the kernel's caches of the mount and the daemon's, but not the host's."""
        self.run("umount", self.mnt)
        self.run("mount", self.image, self.mnt)


@contextlib.contextmanager
def new_volume(program: Path) -> Iterator[Volume]:
    with tempfile.TemporaryDirectory(prefix="segfs-bench-") as top:
        volume = Volume(program, Path(top))
        try:
            yield volume
        finally:
            volume.run("umount", volume.mnt)


def milliseconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) * 1000


def diff(program: Path, scale: float) -> None:
    files = int(500000 * scale)
    with new_volume(program) as volume:
        def path(i: int) -> Path:
            return volume.mnt / str(i // 1000) / str(i)

        for i in range(files):
            if i % 1000 == 0:
                path(i).parent.mkdir()
            os.mknod(path(i))
        then = volume.run("sync", volume.mnt)
        for n, i in enumerate(random.Random(1).sample(range(files), 100)):
            if n % 4 == 0:
                path(i).unlink()
            elif n % 4 == 1:
                path(i).rename(path(i).with_suffix(".renamed"))
            else:
                (path(i) if n % 4 == 2 else path(i).with_suffix(".new")).write_text("changed")
        volume.remount()
        lines: list[str] = []
        took = milliseconds(lambda: lines.extend(volume.run("diff", volume.mnt, then).split("\n")))
        assert len(lines) == 100
        print(f"diff of 100 changes among {files} files: {took:.1f} ms")
        volume.remount()
        took = milliseconds(lambda: volume.run("rollback", volume.mnt, then))
        assert volume.run("diff", volume.mnt, then) == ""
        print(f"rollback of them: {took:.1f} ms")


def snapshots(program: Path, scale: float) -> None:
    count, sample = int(10000 * scale), int(200 * scale) + 1
    with new_volume(program) as fresh, new_volume(program) as full:
        def create(volume: Volume, i: int) -> float:
            return milliseconds(lambda: volume.run("snapshot", "create", volume.mnt, f"s{i}"))

        for i in range(count - sample):
            create(full, i)
        pairs = [(create(fresh, i), create(full, i)) for i in range(count - sample, count)]
        first, last = (statistics.median(side) for side in zip(*pairs))
        print(f"snapshots: first {sample} {first:.2f} ms, last {sample} of {count} {last:.2f} ms, "
              f"ratio {last / first:.2f}")


def compare(what: str, fresh: Volume, aged: Volume, work: Callable[[Path], object]) -> None:
    """The two take turns, so that other load on the machine falls on both alike."""
    def turn() -> list[float]:
        return [milliseconds(lambda: work(volume.mnt)) for volume in (fresh, aged)]

    cold = []
    for _ in range(31):
        fresh.remount()
        aged.remount()
        cold.append(turn())
    for state, pairs in (("first after mounting", cold), ("again", [turn() for _ in range(2001)])):
        new, old = (statistics.median(side) for side in zip(*pairs))
        print(f"{what}, {state}: fresh {new:.3f} ms, aged {old:.3f} ms, ratio {old / new:.2f}")


def read_uncached(mnt: Path) -> None:
    with open(mnt / "file", "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert len(file.read(8192)) == 4096


def versions(program: Path, scale: float) -> None:
    count = int(100000 * scale)
    with new_volume(program) as fresh, new_volume(program) as aged:
        for volume, saves in ((fresh, 1), (aged, count)):
            for i in range(saves):
                (volume.mnt / "file").write_bytes(b"%015d\n" % i * 256)
        compare(f"reading a file of {count} versions", fresh, aged, read_uncached)
        took = milliseconds(lambda: aged.run("history", aged.mnt / "file"))
        print(f"history of that file: {took:.0f} ms")


def deleted(program: Path, scale: float) -> None:
    count = int(100000 * scale)
    with new_volume(program) as fresh, new_volume(program) as aged:
        for volume, gone in ((fresh, 0), (aged, count)):
            (volume.mnt / "dir").mkdir()
            for i in range(100 + gone):
                os.mknod(volume.mnt / f"dir/{i}")
            for i in range(100, 100 + gone):
                os.unlink(volume.mnt / f"dir/{i}")
        compare(f"listing 100 names beside {count} deleted", fresh, aged,
                lambda mnt: os.listdir(mnt / "dir"))


def main() -> None:
    parts = {part.__name__: part for part in (diff, snapshots, versions, deleted)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("segfs", type=Path, help="the built command")
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every count")
    args = parser.parse_args()
    for name in args.only or parts:
        parts[name](args.segfs.resolve(), args.scale)


if __name__ == "__main__":
    main()
