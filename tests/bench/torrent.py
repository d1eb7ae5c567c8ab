#!/usr/bin/env python3
"""Downloads torrents with libtorrent onto segfs, ext4 and btrfs, and counts seeks. Needs root.

All come at once, in random order, from one seeder on loopback. The client and the filesystem share
a limit on memory. Times and counts run until the volume is unmounted; it is then mounted again, and
every piece is hashed. Images go in $TMPDIR, and the seeder's files in /dev/shm.
"""
import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from meters import Traffic, memory_limit, traced
from report import progress, table, verdict
from rig import GIB, MIB, TIMEOUT, Failure, Process, Rig, fill, new_rig, shell

KIB = 1 << 10
KINDS = ("segfs", "ext4", "btrfs")
PIECES_KIB = (16, 32, 64, 128, 256, 512, 512, 1024, 2048, 4096)
TARGET = 3
# The modelled disk: an average seek and half a turn at 7200 rpm, and its rate in order.
SEEK_SECONDS, BYTES_PER_SECOND = 0.012, 150e6


@dataclass
class Result:
    seconds: float
    traffic: Traffic
    client: dict[str, int]

    def modelled_seconds(self) -> float:
        moved = self.traffic.read_bytes + self.traffic.written_bytes
        return self.traffic.seeks * SEEK_SECONDS + moved / BYTES_PER_SECOND


def find_python() -> str:
    """Debian's package is for Debian's interpreter, which may not be this one."""
    for python in (sys.executable, "/usr/bin/python3"):
        if os.access(python, os.X_OK) and not subprocess.run(
                [python, "-I", "-c", "import libtorrent"], capture_output=True).returncode:
            return python
    raise Failure("cannot import libtorrent; run tools/install-packages bench")


class Swarm:
    def __init__(self, rig: Rig) -> None:
        self.python, self.torrents = find_python(), rig.inputs

    def peer(self, role: str, data: Path) -> str:
        return fill("exec {python} -B {script} {role} {data} {torrents}", python=self.python,
                    script=Path(__file__).resolve().with_name("torrent_peer.py"), role=role,
                    data=data, torrents=self.torrents)

    @contextlib.contextmanager
    def seeding(self, size: int, pieces: list[int]) -> Iterator[None]:
        seeder = Process(" ".join([self.peer("seed", self.torrents), *map(str, (size, *pieces))]))
        try:
            deadline = time.monotonic() + TIMEOUT
            while not (self.torrents / "seeder").exists():
                if seeder.ends_within(0.1) or time.monotonic() > deadline:
                    raise Failure(f"the seeder did not start\n{seeder.output()}")
            yield
        finally:
            seeder.kill()


def download(rig: Rig, swarm: Swarm, kind: str, device: int, memory: int) -> Result:
    with memory_limit(memory) as confine, rig.volume(kind, device) as volume:
        volume.mount(prelude=confine)
        with traced(volume.dev, rig.top) as traffic:
            start = time.perf_counter()
            client = json.loads(shell(f"{confine}; {swarm.peer('fetch', rig.mnt)}", 6 * TIMEOUT))
            volume.umount()
            seconds = time.perf_counter() - start
        shell(volume.fill("blockdev --flushbufs {dev}"))
        volume.mount()
        shell(swarm.peer("check", rig.mnt))
        volume.umount()
    progress(f"{kind}: {seconds:.1f} s, {traffic.seeks} seeks")
    return Result(seconds, traffic, client)


COLUMNS: dict[str, Callable[[Result], float]] = {
    "seconds": lambda result: result.seconds,
    "seeks": lambda result: result.traffic.seeks,
    "requests": lambda result: result.traffic.requests,
    "MiB written": lambda result: result.traffic.written_bytes / MIB,
    "MiB read": lambda result: result.traffic.read_bytes / MIB,
    "modelled disk seconds": Result.modelled_seconds,
}


def spread(values: list[float]) -> str:
    digits = 0 if all(value == int(value) for value in values) or min(values) >= 100 else 1
    middle, least, most = (f"{pick(values):,.{digits}f}" for pick in (statistics.median, min, max))
    return middle if least == most else f"{middle} ({least}-{most})"


def report(results: dict[str, list[Result]]) -> None:
    clients = [result.client for runs in results.values() for result in runs]
    print(f"libtorrent {clients[0]['version']}; {clients[0]['pieces']} pieces, of which at most "
          f"{max(c['in_order'] / c['pieces'] for c in clients):.1%} followed their neighbour; "
          "all hashes verified\n")
    print(table(["filesystem", *COLUMNS],
                [[kind, *(spread(list(map(column, runs))) for column in COLUMNS.values())]
                 for kind, runs in results.items()]))
    print(f"\nThe disk is modelled, not measured: {SEEK_SECONDS * 1000:.0f} ms a seek, and "
          f"{BYTES_PER_SECOND / 1e6:.0f} MB/s.")
    if "segfs" not in results or len(results) == 1:
        return
    for name in ("seconds", "seeks", "modelled disk seconds"):
        medians = {kind: statistics.median(map(COLUMNS[name], runs))
                   for kind, runs in results.items()}
        own = medians.pop("segfs")
        peer = min(medians, key=medians.__getitem__)
        ratio = medians[peer] / own
        print(f"{name}: {peer}, the better peer, takes {ratio:.2f}x those of segfs"
              + (f"; target {TARGET}x, {verdict(ratio >= TARGET)}" if name == "seeks" else ""))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("segfs", type=Path, help="the built command")
    parser.add_argument("-n", type=int, default=3, help="runs on each filesystem (3)")
    parser.add_argument("--fs", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--size", type=int, default=256, metavar="MIB", help="of a torrent (256)")
    parser.add_argument("--memory", type=int, default=512, metavar="MIB", help="the limit (512)")
    parser.add_argument("--device", type=int, default=16, metavar="GIB",
                        help="its size (16, from which on segfs has its full segment size)")
    parser.add_argument("--pieces", type=int, nargs="+", default=PIECES_KIB, metavar="KIB",
                        choices=sorted(set(PIECES_KIB)), help="each torrent's piece size")
    args = parser.parse_args()
    if min(args.n, args.size, args.memory) < 1:
        parser.error("-n, --size and --memory must be at least 1")
    if args.device * GIB < 2 * len(args.pieces) * args.size * MIB:
        parser.error("--device must be at least twice the size of all torrents")
    if os.geteuid():
        parser.error("loop devices and mounts need root; run it with sudo")
    return args


def main() -> None:
    args = parse_arguments()
    results: dict[str, list[Result]] = {kind: [] for kind in args.fs}
    with new_rig(args.segfs.resolve()) as rig:
        swarm = Swarm(rig)
        for kind in results:
            rig.prepare(kind)
        with swarm.seeding(args.size * MIB, [piece * KIB for piece in args.pieces]):
            for _ in range(args.n):
                for kind, runs in results.items():
                    runs.append(download(rig, swarm, kind, args.device * GIB, args.memory * MIB))
    print(f"{len(args.pieces)} torrents of {args.size} MiB, with {args.memory} MiB of memory, "
          f"onto {args.device} GiB")
    report(results)


if __name__ == "__main__":
    try:
        main()
    except (Failure, OSError) as failure:
        raise SystemExit(f"bench: {failure}") from None
