"""Times `segfs import` of a tar archive against unpacking it onto a mounted btrfs or ext4."""
import dataclasses
import os
import tarfile
import time
import zlib
from pathlib import Path

import compare
from report import Section, progress
from rig import Failure, Rig, Volume, drop_caches, shell
from workloads import PEERS

KINDS = ["segfs", "btrfs", "ext4"]
WORK = dataclasses.replace(next(work for work in PEERS if work.name == "untar"), name="import",
                           target=("btrfs", 1.5), tools=("tar",), warm="tar --version")


def contents(path: Path) -> dict[str, object]:
    with tarfile.open(path) as archive:
        return {os.path.normpath(info.name):
                (info.mode, info.mtime, info.linkname if info.issym() else info.isdir()
                 or zlib.crc32(archive.extractfile(info).read()))
                for info in archive if info.name != "."}


def verify(volume: Volume) -> None:
    shell(volume.fill("{segfs} fsck {dev}; {segfs} export {dev} >{inputs}/back.tar"))
    back = volume.rig.inputs / "back.tar"
    if contents(back) != contents(back.with_name("tree.tar")):
        raise Failure("what was imported differs from the archive")
    back.unlink()


def measure(volume: Volume) -> float:
    """It has no mount to make beforehand, so opening the volume counts too."""
    drop_caches()
    shell(volume.fill("{segfs} --version"))
    start = time.perf_counter()
    shell(volume.fill("{segfs} import {dev} {inputs}/tree.tar"))
    return time.perf_counter() - start


def run(rig: Rig, runs: int) -> Section:
    compare.prepare(rig, [WORK], KINDS)
    row = compare.Row(WORK, {kind: [] for kind in KINDS})
    for turn in range(runs):
        with rig.volume("segfs") as volume:
            row.times["segfs"].append(measure(volume))
            progress(f"import: {row.times['segfs'][-1]:.2f} s")
            if not turn:
                verify(volume)
        for kind in KINDS[1:]:
            compare.run_chain(rig, kind, [row])
    return compare.section([row], KINDS, runs)
