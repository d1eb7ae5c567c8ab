"""Measures `segfs pieces` beside a file for each piece on ext4, in device operations.

A request is a read or write as the kernel issues it, and so at most 1280 KiB on a loop device. A
seek is a request that does not start where the last one ended.

Neither store ever shows part of a piece, and both make pieces durable at the same points. The cap
on memory is modelled: whenever a capful of data has passed, the device's clean pages are dropped.
ext4 keeps its inodes and names besides, and segfs's process counts against its cap.
"""
import contextlib
import ctypes
import math
import os
import random
import subprocess
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from meters import traced
from report import Section, progress, table, verdict
from rig import GIB, MIB, TIMEOUT, Failure, Rig, Volume, shell

COUNT, DEVICE = 100000, 44 * GIB
# Sizes are log-uniform between these, for a mean of 360 KiB.
SMALLEST, LARGEST, MEAN = 4096, 2290 * 1024, 360 * 1024
GROUP, SINGLES, DOWNLOADS = 64, 2000, 2000
TRACED = 256 * GROUP  # as many pieces as one trace has room for
CAP, PROCESS_SHARE = 128 * MIB, 64 * MIB
PIECES_PER_TB = 1e12 / MEAN
INDEX_TARGET = 150e6
NOISE = memoryview(random.Random(0).randbytes(2 * LARGEST))


class Piece(NamedTuple):
    id: str
    contents: memoryview


def make_pieces(count: int) -> list[Piece]:
    rng = random.Random(count)
    sizes = [int(SMALLEST * (LARGEST / SMALLEST) ** ((i + 0.5) / count)) for i in range(count)]
    rng.shuffle(sizes)
    return [Piece(rng.randbytes(32).hex(), NOISE[rng.randrange(LARGEST):][:size]) for size in sizes]


def sample_of(pieces: list[Piece]) -> list[Piece]:
    return random.Random(1).sample(pieces, DOWNLOADS)


def split(pieces: list[Piece], size: int) -> list[list[Piece]]:
    return [pieces[start:start + size] for start in range(0, len(pieces), size)]


class Batch:
    """A running `segfs pieces batch`."""

    def __init__(self, child: subprocess.Popen) -> None:
        self.child = child

    def ask(self, line: str, data: bytes | memoryview = b"") -> list[int]:
        self.child.stdin.writelines([line.encode() + b"\n", data])
        self.child.stdin.flush()
        reply = self.child.stdout.readline().split()
        if reply[:1] != [b"ok"]:
            raise Failure(f"{line}: {b' '.join(reply)!r}")
        return list(map(int, reply[1:]))

    def store(self, pieces: list[Piece]) -> None:
        for piece in pieces:
            self.ask(f"put {piece.id} {len(piece.contents)}", piece.contents)
        self.ask("sync")

    def fetch(self, piece: Piece) -> bytes:
        return self.child.stdout.read(self.ask(f"get {piece.id}")[0])

    def figure(self, file: str, name: str) -> int:
        words = Path(f"/proc/{self.child.pid}/{file}").read_text().split()
        return int(words[words.index(name) + 1])

    def reads_since(self, before: int, requests: int) -> int:
        """Calls that read the device. Each request also takes one, from the pipe."""
        return self.figure("io", "syscr:") - before - requests


@contextlib.contextmanager
def batch(volume: Volume, cache: int, *options: str) -> Iterator[Batch]:
    with subprocess.Popen([volume.rig.segfs, "pieces", "batch", volume.dev, "bench",
                           f"--cache={cache}", *options],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        watchdog = threading.Timer(6 * TIMEOUT, child.kill)
        watchdog.start()
        try:
            yield Batch(child)
            child.communicate(timeout=TIMEOUT)
        finally:
            watchdog.cancel()
            child.kill()
    if child.returncode:
        raise Failure(f"segfs pieces batch: status {child.returncode}")


class Files:
    """A file for each piece, in 1024 directories. It gets its name once it is durable."""

    def __init__(self, top: Path) -> None:
        self.top = top

    def path(self, piece: Piece) -> Path:
        return self.top / str(int(piece.id[:3], 16) // 4) / piece.id[3:]

    def sync(self, path: Path, alone: bool) -> None:
        fd = os.open(path, os.O_RDONLY)
        try:
            if alone:
                os.fsync(fd)
            elif ctypes.CDLL(None).syncfs(fd):
                raise Failure("syncfs failed")
        finally:
            os.close(fd)

    def store(self, pieces: list[Piece]) -> None:
        for piece in pieces:
            (self.top / piece.id).write_bytes(piece.contents)
        self.sync(self.top / pieces[0].id, len(pieces) == 1)
        for piece in pieces:
            (self.top / piece.id).rename(self.path(piece))
        self.sync(self.path(pieces[0]).parent, len(pieces) == 1)

    def fetch(self, piece: Piece) -> bytes:
        return self.path(piece).read_bytes()


class Meter:
    """Counts a loop device's operations, and holds its cache to the cap."""

    def __init__(self, volume: Volume, cap: int) -> None:
        self.volume, self.cap, self.passed = volume, cap, 0

    def flushes(self) -> int:
        return int(Path(f"/sys/block/{Path(self.volume.dev).name}/stat").read_text().split()[15])

    def forget(self) -> None:
        with open(self.volume.dev, "rb") as device:
            os.posix_fadvise(device.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self.passed = 0

    def each(self, pieces: list[Piece], group: int, work: Callable) -> dict[str, float]:
        """Does the work for each group. Returns the counts for each piece."""
        counts = Counter(flushes=-self.flushes())
        for part in split(pieces, TRACED):
            with traced(self.volume.dev, self.volume.rig.top) as traffic:
                for some in split(part, group):
                    work(some)
                    self.passed += sum(len(piece.contents) for piece in some)
                    if self.passed >= self.cap:
                        self.forget()
            counts.update(seeks=traffic.seeks, requests=traffic.requests)
        counts.update(flushes=self.flushes())
        return {name: count / len(pieces) for name, count in counts.items()}

    def upload(self, store: Batch | Files, pieces: list[Piece]) -> dict[str, object]:
        return {"grouped": self.each(pieces[:-SINGLES], GROUP, store.store),
                "single": self.each(pieces[-SINGLES:], 1, store.store)}

    def download(self, store: Batch | Files, pieces: list[Piece]) -> dict[str, float]:
        def check(group: list[Piece]) -> None:
            if store.fetch(group[0]) != bytes(group[0].contents):
                raise Failure(f"piece {group[0].id} came back wrong")

        self.forget()
        return self.each(pieces, 1, check)


def on_ext4(rig: Rig, pieces: list[Piece]) -> dict:
    with rig.volume("ext4", DEVICE, sparse=True) as volume:
        meter, files = Meter(volume, CAP), Files(rig.mnt)
        volume.mount()
        for number in range(1024):
            (rig.mnt / str(number)).mkdir()
        files.sync(rig.mnt, False)
        result = meter.upload(files, pieces)
        volume.umount()
        volume.mount()
        for number in range(1024):
            (rig.mnt / str(number)).stat()
        result["download"] = meter.download(files, sample_of(pieces))
        volume.umount()
    return result


def least_cache(volume: Volume, sample: list[Piece]) -> int:
    """The smallest with which, after one pass over the index, no lookup reads any of it."""
    def reads(cache: int) -> int:
        with batch(volume, cache, "--read-only") as store:
            store.ask("stat")
            before = store.figure("io", "syscr:")
            for piece in sample:
                store.ask(f"exists {piece.id}")
            return store.reads_since(before, len(sample))

    low, high = 64 * 1024, 64 * MIB
    fewest = reads(high)
    while high > low * 1.01:
        middle = math.isqrt(low * high)
        low, high = (low, middle) if reads(middle) <= fewest else (middle, high)
    return high


def serve(volume: Volume, meter: Meter, pieces: list[Piece]) -> dict:
    """Sizes the index; and downloads, with no more cache than the target allows."""
    sample = sample_of(pieces)
    result: dict = {"index": least_cache(volume, sample) / len(pieces)}
    with batch(volume, int(INDEX_TARGET / PIECES_PER_TB * len(pieces)), "--read-only") as store:
        store.ask("stat")
        before = store.figure("io", "syscr:")
        result["download"] = meter.download(store, sample)
        result["calls"] = store.reads_since(before, len(sample)) / len(sample)
    return result


def collect(volume: Volume, meter: Meter, kept: list[Piece]) -> dict:
    """Collects all other pieces, and repacks."""
    (volume.rig.top / "ids").write_text("".join(f"{piece.id}\n" for piece in kept))
    meter.forget()
    with traced(volume.dev, volume.rig.top) as traffic:
        shell(volume.fill("cutoff=$(date +%FT%T.%N%:z); "
                          "{segfs} pieces filter bench --bits 40 <{ids} | "
                          "{segfs} pieces gc {dev} bench - --before $cutoff; "
                          "{segfs} pieces empty {dev} bench", ids=volume.rig.top / "ids"))
    shell(volume.fill("{segfs} repack {dev}"), 3 * TIMEOUT)
    return {"read_bytes": traffic.read_bytes, **serve(volume, meter, kept)}


def on_segfs(rig: Rig, pieces: list[Piece]) -> dict:
    with rig.volume("segfs", DEVICE, sparse=True) as volume:
        meter = Meter(volume, CAP - PROCESS_SHARE)
        with batch(volume, 8 * MIB) as store:
            result = meter.upload(store, pieces)
            result["peak"] = store.figure("status", "VmHWM:") * 1024
        if result["peak"] > PROCESS_SHARE:
            raise Failure(f"segfs took {result['peak']} bytes, more than its share of the cap")
        result |= serve(volume, meter, pieces)
        result["collected"] = collect(volume, meter, [piece for i, piece in enumerate(pieces)
                                                      if i % 4])
    return result


def rows_of(ours: dict, theirs: dict) -> list[list[str]]:
    rows = []
    for key, name in (("grouped", f"upload, synced every {GROUP}"),
                      ("single", "upload, each synced")):
        for kind in ("seeks", "requests"):
            mine, peers = (side[key][kind] + side[key]["flushes"] for side in (ours, theirs))
            rows.append([f"{name}: {kind} and flushes", f"{mine:.2f}", f"{peers:.2f}",
                         f"5x fewer: {peers / mine:.1f}x", verdict(peers / mine >= 5)])
    rows += [[f"cold download: {kind}", f"{ours['download'][kind]:.2f}",
              f"{theirs['download'][kind]:.2f}", "", ""] for kind in ("seeks", "requests")]
    for result, when in ((ours, ""), (ours["collected"], ", after collecting 1/4 and repacking")):
        index = result["index"] * PIECES_PER_TB
        judged = [f"150 MB per TB: {index / 1e6:.0f} MB", verdict(index < INDEX_TARGET)]
        rows += [[f"cold download: reads asked for{when}", f"{result['calls']:.3f}", "", "1",
                  verdict(result["calls"] < 1.01)],
                 [f"index in memory{when}", f"{result['index']:.1f} bytes", "", *judged]]
    return rows


def run(rig: Rig) -> Section:
    pieces = make_pieces(COUNT)
    mean = sum(len(piece.contents) for piece in pieces) / COUNT / 1024
    ours = on_segfs(rig, pieces)
    progress(f"on segfs: {ours}")
    theirs = on_ext4(rig, pieces)
    return Section(
        f"{COUNT:,} pieces, {mean:.0f} KiB on average:\n\n"
        + table(["for each piece", "segfs", "ext4", "target", "result"], rows_of(ours, theirs))
        + f"\n\nCollecting read {ours['collected']['read_bytes'] / MIB:.1f} MiB.",
        {"mean_kib": mean, "segfs": ours, "ext4": theirs})
