"""Times workloads on segfs and its peers, which take turns."""
import statistics
import sys
import time
from dataclasses import dataclass, field

from report import Section, progress, table, verdict
from rig import Failure, Rig, Volume, drop_caches, require, shell
from workloads import Workload


@dataclass
class Row:
    work: Workload
    times: dict[str, list[float]] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)

    def median(self, kind: str) -> float | None:
        if kind in self.errors or kind not in self.times:
            return None
        return statistics.median(self.times[kind])

    def speed(self, peer: str) -> float | None:
        """That of segfs, as a multiple of the peer's."""
        ours, theirs = self.median("segfs"), self.median(peer)
        return theirs / ours if ours and theirs else None

    def is_met(self) -> bool | None:
        if not self.work.target:
            return None
        speed = self.speed(self.work.target[0])
        return None if speed is None else speed >= self.work.target[1]

    def target(self) -> str:
        if not self.work.target:
            return ""
        peer, floor = self.work.target
        return f"{floor:.1f}x {peer}"


def measure(volume: Volume, work: Workload) -> float:
    """From a cold cache until the daemon has exited, so that what was only cached counts."""
    drop_caches()
    shell(volume.fill(work.warm))
    volume.mount()
    start = time.perf_counter()
    output = shell(volume.fill(work.command))
    volume.umount()
    return work.seconds(output) if work.seconds else time.perf_counter() - start


def chains(rows: list[Row], fresh: bool) -> list[list[Row]]:
    """A workload stays on the device of the one before, if that has left just its set-up there."""
    result: list[list[Row]] = []
    left = None
    for row in rows:
        work = row.work
        if fresh or work.setup != left:
            result.append([])
        result[-1].append(row)
        left = work.setup if work.only_reads else None if work.setup else work.command
    return result


def run_chain(rig: Rig, kind: str, chain: list[Row]) -> None:
    waiting = list(chain)
    try:
        with rig.volume(kind) as volume:
            if chain[0].work.setup:
                volume.mount()
                shell(volume.fill(chain[0].work.setup))
                volume.umount()
            for row in chain:
                took = measure(volume, row.work)
                row.times.setdefault(kind, []).append(took)
                waiting.remove(row)
                progress(f"{row.work.name} on {kind}: {took:.2f} s")
    except Failure as failure:
        if not waiting:
            raise
        print(f"bench: {waiting[0].work.name} failed on {kind}: {failure}", file=sys.stderr)
        for row in waiting:
            row.errors[kind] = str(failure)


def prepare(rig: Rig, works: list[Workload], kinds: list[str]) -> None:
    require(*(tool for work in works for tool in work.tools))
    for kind in kinds:
        rig.prepare(kind)
    for make_inputs in {work.prepare for work in works if work.prepare}:
        make_inputs(rig)


def run(rig: Rig, works: list[Workload], kinds: list[str], runs: int, fresh: bool) -> list[Row]:
    rows = [Row(work) for work in works]
    for chain in chains(rows, fresh):
        for _ in range(runs):
            for kind in kinds:
                if kind not in chain[0].errors:
                    run_chain(rig, kind, chain)
    return rows


def time_cell(row: Row, kind: str) -> str:
    if kind in row.errors:
        return "failed"
    return f"{row.median(kind):.2f} ({min(row.times[kind]):.2f}-{max(row.times[kind]):.2f})"


def speed_table(rows: list[Row], peers: list[str]) -> str:
    has_targets = any(row.work.target for row in rows)
    lines = []
    for row in rows:
        speeds = [f"{speed:.2f}x" if (speed := row.speed(peer)) else "" for peer in peers]
        lines.append([row.work.name, *speeds]
                     + [row.target(), verdict(row.is_met())] * has_targets)
    return table(["workload", *peers] + ["target", "result"] * has_targets, lines)


def section(rows: list[Row], kinds: list[str], runs: int) -> Section:
    text = f"Seconds: the median of {runs}, with the least and the most.\n\n" + table(
        ["workload", *kinds], [[f"{row.work.name}, {row.work.what}",
                                *(time_cell(row, kind) for kind in kinds)] for row in rows])
    peers = [kind for kind in kinds if kind != "segfs"]
    if peers and "segfs" in kinds:
        text += "\n\nThe speed of segfs as a multiple of each peer's. Under 1, segfs is slower.\n\n"
        text += speed_table(rows, peers)
    data = {row.work.name: {"seconds": row.times, "errors": row.errors,
                            "median": {kind: row.median(kind) for kind in kinds},
                            "speed": {peer: row.speed(peer) for peer in peers},
                            "target": row.target(), "met": row.is_met()} for row in rows}
    return Section(text, data, failed=any(row.errors for row in rows))
