#!/usr/bin/env python3
"""Times a large file on a mounted rados:// volume, against `rados bench` on the same pool.

It starts a cluster of one monitor and one OSD, on loopback and in $TMPDIR.
"""
import argparse
import importlib
import os
import re
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path

from report import progress, table, verdict
from rig import GIB, MIB, Failure, fill, is_mounted, shell

sys.path.append(str(Path(__file__).resolve().parents[1] / "ceph"))
cluster = importlib.import_module("cluster")

TARGET = 0.7
OBJECT_MIB = 4  # the default of `rados bench`, as are its 16 requests at a time
WORKS = {"write": "dd if={source} of={mnt}/file bs=1M conv=fsync",
         "read": "dd if={mnt}/file of=/dev/null bs=1M",
         "write, `O_DIRECT`": "dd if={source} of={mnt}/direct bs=4M conv=fsync oflag=direct",
         "read, `O_DIRECT`": "dd if={mnt}/direct of=/dev/null bs=4M iflag=direct"}


def time_rados(ceph, mib: int, name: str) -> list[float]:
    """In MiB/s, by its own account."""
    speeds = []
    for words in (("write", "--no-cleanup", "--max-objects", mib // OBJECT_MIB),
                  ("seq", "--no-verify")):
        output = ceph.run("rados", "-p", cluster.POOL, "bench", 200, *words, "--run-name", name)
        found = re.search(r"^Bandwidth \(MB/sec\): +([\d.]+)$", output, re.MULTILINE)
        if not found:
            raise Failure(f"no figure in: {output}")
        speeds.append(float(found[1]))
    return speeds


def time_segfs(segfs: Path, source: Path, mnt: Path, name: str) -> list[float]:
    """In MiB/s. Each work has a mount of its own, so the kernel has cached nothing."""
    def run(template: str) -> float:
        start = time.monotonic()
        shell(fill(template, segfs=segfs, source=source, mnt=mnt,
                   volume=f"rados://{cluster.POOL}/{name}"))
        return time.monotonic() - start

    speeds = []
    run("{segfs} mkfs --size 64G {volume}")
    try:
        for work in WORKS.values():
            run("{segfs} mount {volume} {mnt}")
            speeds.append(source.stat().st_size / MIB / run(work))
            run("{segfs} umount {mnt}")
        run("{segfs} mount {volume} {mnt}; cmp {source} {mnt}/file; "
            "cmp {source} {mnt}/direct; {segfs} umount {mnt}")
    finally:
        if is_mounted(mnt):
            run("fusermount3 -uz {mnt}")
    return speeds


def summary(speeds: list[float]) -> str:
    return f"{statistics.median(speeds):.0f} ({min(speeds):.0f}-{max(speeds):.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("segfs", type=Path, help="the built command")
    parser.add_argument("-n", type=int, default=3, help="runs of each (3)")
    parser.add_argument("--size", type=int, default=1024, metavar="MIB", help="of the file (1024)")
    args = parser.parse_args()
    if args.n < 1 or args.size < 16 * OBJECT_MIB:
        parser.error(f"-n must be at least 1, and --size at least {16 * OBJECT_MIB}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    load, ours, theirs = os.getloadavg()[0], [], []
    with (tempfile.TemporaryDirectory(dir="/dev/shm") as scratch,
          cluster.running(1, cluster.replicated(cluster.POOL, 1, groups=16),
                          osd_bytes=4 * GIB + 4 * args.n * args.size * MIB) as ceph):
        os.environ.clear()
        os.environ.update(ceph.env)
        source, mnt = Path(scratch, "random"), Path(scratch, "mnt")
        mnt.mkdir()
        shell(fill("head -c {size}M /dev/urandom >{source}", size=args.size, source=source))
        for number in range(args.n):
            theirs.append(time_rados(ceph, args.size, f"run{number}"))
            ours.append(time_segfs(args.segfs.resolve(), source, mnt, f"run{number}"))
            progress(f"segfs {[*map(round, ours[-1])]}, rados bench {[*map(round, theirs[-1])]}")
    rows = []
    for work, mine, peer in zip(WORKS, zip(*ours), 2 * [*zip(*theirs)]):
        ratio = statistics.median(mine) / statistics.median(peer)
        rows.append([work, summary(mine), summary(peer), f"{ratio:.2f}x", f"{TARGET}x",
                     verdict(ratio >= TARGET)])
    print(f"MiB/s for {args.size} MiB: the median of {args.n}, with the least and the most. "
          f"The load was {load:.1f} at the start.\n")
    print(table(["in order", "segfs", "`rados bench`", "ratio", "target", "result"], rows))


if __name__ == "__main__":
    try:
        main()
    except (Failure, cluster.ClusterError, OSError) as error:
        sys.exit(f"bench: {error}")
