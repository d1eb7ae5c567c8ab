#!/usr/bin/env python3
"""Measures full disks and repacking on real mounts. docs/performance.md has the method."""
import argparse
import contextlib
import errno
import json
import mmap
import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
TIMEOUT = 600
# Direct I/O wants aligned memory. Random bytes do not compress.
NOISE = mmap.mmap(-1, MIB)
NOISE.write(random.Random(0).randbytes(MIB))
BYTES = memoryview(NOISE)


class Volume:
    def __init__(self, program: Path, top: Path, size: int) -> None:
        self.program, self.image, self.mnt = program, top / "disk.img", top / "mnt"
        self.mnt.mkdir()
        self.run("mkfs", "--size", str(size), self.image)
        self.mount()

    def run(self, *args: str | Path) -> str:
        return subprocess.check_output([self.program, *args], text=True, timeout=TIMEOUT)

    def mount(self) -> None:
        self.daemon = subprocess.Popen([self.program, "mount", "-f", self.image, self.mnt],
                                       stderr=subprocess.DEVNULL)
        while not self.mnt.is_mount():
            if self.daemon.poll() is not None:
                raise SystemExit(f"cannot mount {self.image}")
            time.sleep(0.01)

    def umount(self) -> None:
        self.run("umount", self.mnt)
        self.daemon.wait(TIMEOUT)

    def written(self) -> int:
        """All that the daemon has written, its short replies to the kernel included."""
        self.run("sync", self.mnt)
        lines = Path(f"/proc/{self.daemon.pid}/io").read_text().splitlines()
        return int(dict(line.split(": ") for line in lines)["wchar"])

    def live_share(self) -> float:
        info = json.loads(self.run("info", "--json", self.mnt))
        return float(info["live_bytes"] / info["total_bytes"])


@contextlib.contextmanager
def new_volume(program: Path, size: int) -> Iterator[Volume]:
    with tempfile.TemporaryDirectory(prefix="segfs-bench-") as top:
        volume = Volume(program, Path(top), size)
        try:
            yield volume
        finally:
            volume.umount()
        volume.run("fsck", volume.image)


@contextlib.contextmanager
def direct(path: Path) -> Iterator[int]:
    """The kernel's cache would merge writes, and absorb those that repeat."""
    fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_DIRECT)
    try:
        yield fd
    finally:
        os.close(fd)


def write(fd: int, size: int, offset: int) -> None:
    if os.pwrite(fd, BYTES[:size], offset) != size:
        raise OSError(errno.ENOSPC, "a short write")


def lay_out(fd: int, size: int) -> None:
    for offset in range(0, size, MIB):
        write(fd, min(MIB, size - offset), offset)


def overwrite(fd: int, blocks: int, block: int, total: int, skewed: bool,
              rng: random.Random) -> None:
    hot = blocks // 10
    for _ in range(total // block):
        if not skewed:
            index = rng.randrange(blocks)
        else:
            index = rng.randrange(hot) if rng.random() < 0.9 else rng.randrange(hot, blocks)
        write(fd, block, index * block)


def write_cost(program: Path, size: int, block: int) -> None:
    for percent in (80, 50):
        for skewed in (True, False):
            rng, blocks = random.Random(1), size * percent // 100 // block
            with new_volume(program, size) as volume, direct(volume.mnt / "file") as fd:
                lay_out(fd, blocks * block)
                overwrite(fd, blocks, block, 2 * size, skewed, rng)
                before = volume.written()
                overwrite(fd, blocks, block, size, skewed, rng)
                print(f"write cost, {block // KIB} KiB writes, {percent}% full, "
                      f"{'skewed' if skewed else 'uniform'}: "
                      f"{(volume.written() - before) / size:.2f}")


def cost32k(program: Path, size: int) -> None:
    write_cost(program, size, 32 * KIB)


def cost4k(program: Path, size: int) -> None:
    write_cost(program, size, 4 * KIB)


def overwrites(program: Path, size: int) -> None:
    block = 32 * KIB
    blocks = size * 8 // 10 // block
    with new_volume(program, size) as volume, direct(volume.mnt / "file") as fd:
        lay_out(fd, blocks * block)
        overwrite(fd, blocks, block, 20 * size, False, random.Random(2))
        print(f"20 times the volume by overwrites: no ENOSPC, {volume.live_share():.1%} live, "
              f"write cost {volume.written() / (20.8 * size):.2f}")


def files(program: Path, size: int) -> None:
    rng, live, total, count = random.Random(3), 0, 0, 0
    present: list[tuple[Path, int]] = []
    with new_volume(program, size) as volume:
        while total < 20 * size:
            length = rng.randrange(KIB, 64 * KIB)
            while live + length > size * 8 // 10:
                victim = rng.randrange(len(present))
                present[victim], present[-1] = present[-1], present[victim]
                path, freed = present.pop()
                path.unlink()
                live -= freed
            present.append((volume.mnt / str(count), length))
            present[-1][0].write_bytes(BYTES[:length])
            live, total, count = live + length, total + length, count + 1
        print(f"20 times the volume in {count} small files: no ENOSPC, "
              f"{volume.live_share():.1%} live, write cost {volume.written() / total:.2f}")


def fill(program: Path, size: int) -> None:
    with new_volume(program, 16 * size) as volume:
        with direct(volume.mnt / "file") as fd:
            try:
                lay_out(fd, 16 * size)
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
            usable = os.fstat(fd).st_size
        (volume.mnt / "file").unlink()
        with direct(volume.mnt / "next") as fd:
            lay_out(fd, size)
        print(f"usable of {16 * size // MIB} MiB: {usable / (16 * size):.1%}")


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def read_through(volume: Volume, cold: bool) -> float:
    def read() -> None:
        with open(volume.mnt / "file", "rb", buffering=0) as file:
            while file.readinto(buffer):
                pass

    buffer = bytearray(MIB)
    volume.umount()
    if cold:
        with open(volume.image, "rb") as image:
            os.posix_fadvise(image.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    volume.mount()
    return seconds(read)


def reading(program: Path, size: int) -> None:
    offsets = list(range(0, size // 4, 4 * KIB))
    random.Random(4).shuffle(offsets)
    with new_volume(program, 8 * size) as ordered, new_volume(program, 8 * size) as scattered:
        with direct(ordered.mnt / "file") as fd:
            lay_out(fd, size // 4)
        with direct(scattered.mnt / "file") as fd:
            for offset in offsets:
                write(fd, 4 * KIB, offset)
        scattered.run("repack", scattered.mnt)
        for cold in (True, False):
            runs = [[read_through(each, cold) for each in (ordered, scattered)] for _ in range(7)]
            best, found = (statistics.median(column) for column in zip(*runs))
            print(f"read after repack, image {'not ' * cold}cached: {found * 1000:.0f} ms "
                  f"against {best * 1000:.0f} ms in order: {found / best:.2f}x")


def latency(program: Path, size: int) -> None:
    def sample(times: dict[str, list[float]]) -> None:
        offset = rng.randrange(size // 4 // block) * block
        times["read"].append(seconds(lambda: os.preadv(fd, [buffer], offset)))
        times["write"].append(seconds(lambda: write(fd, block, offset)))
        time.sleep(0.001)

    rng, block = random.Random(5), 4 * KIB
    buffer = mmap.mmap(-1, block)
    idle: dict[str, list[float]] = {"read": [], "write": []}
    busy: dict[str, list[float]] = {"read": [], "write": []}
    with new_volume(program, 8 * size) as volume, direct(volume.mnt / "file") as fd:
        lay_out(fd, size)
        # In turns, so that other load on the machine falls on both alike.
        while len(busy["read"]) < 2000:
            volume.run("sync", volume.mnt)
            with subprocess.Popen([program, "repack", "--all", volume.mnt],
                                  stdout=subprocess.DEVNULL) as repack:
                while repack.poll() is None:
                    sample(busy)
            if repack.returncode:
                raise SystemExit("the repack failed")
            while len(idle["read"]) < len(busy["read"]):
                sample(idle)
    for kind in idle:
        calm, loaded = (statistics.quantiles(each[kind], n=100)[98] for each in (idle, busy))
        print(f"p99 of {len(busy[kind])} {kind}s: {loaded * 1e6:.0f} us during a repack, "
              f"{calm * 1e6:.0f} us idle: {loaded / calm:.2f}x")


def main() -> None:
    runs = {run.__name__: run
            for run in (cost32k, cost4k, overwrites, files, fill, reading, latency)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("segfs", type=Path, help="the built command")
    parser.add_argument("runs", nargs="*", help=f"of {', '.join(runs)}; all by default")
    parser.add_argument("--size", type=int, default=256, help="of the basic volume, in MiB")
    args = parser.parse_intermixed_args()
    if unknown := set(args.runs) - set(runs):
        parser.error(f"no such run: {', '.join(unknown)}")
    for name in args.runs or runs:
        taken = seconds(lambda: runs[name](args.segfs.resolve(), args.size * MIB))
        print(f"({name} took {taken:.0f} s; load average {os.getloadavg()[0]:.1f})", flush=True)


if __name__ == "__main__":
    main()
