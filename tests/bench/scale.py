"""Measures segfs with many files, and with ten times as many."""
import statistics
import time
from dataclasses import dataclass
from pathlib import Path

from report import Section, progress, table, verdict
from rig import GIB, MIB, Failure, Process, Rig, Volume, drop_caches, fill, require, shell

DEFAULT_CACHE = 256 * MIB
ALLOWANCE = 64 * MIB
BYTES_PER_INODE = 16
SPARSE_SIZE = 8 << 40
# How many files are made before each kill, so that one of them comes late between checkpoints.
BURSTS = (10000, 20000, 30000, 40000)
TIMEOUT = 3600


@dataclass
class Figure:
    value: float
    unit: str
    limit: float | None = None
    # Without a limit: the most that ten times the files may multiply the value by.
    growth: float = 2

    def __str__(self) -> str:
        return f"{self.value:.{3 if self.unit == 's' else 1}f} {self.unit}"


class Trial:
    """One volume, and the figures that it has given."""

    def __init__(self, volume: Volume, cache: int | None) -> None:
        self.volume, self.files = volume, 0
        self.cache, self.options = cache or DEFAULT_CACHE, f"-o cache={cache}" if cache else ""
        self.figures: dict[str, Figure] = {}

    def note(self, name: str, figure: Figure) -> None:
        self.figures[name] = figure
        progress(f"{self.files} files, {name}: {figure}")

    def mount(self) -> float:
        """With a cold cache, but for the programs."""
        drop_caches()
        shell(self.volume.fill("{segfs} --version; stat /"))
        start = time.perf_counter()
        self.volume.mount(self.options)
        return time.perf_counter() - start

    def drive(self, verb: str, count: int) -> Figure:
        start = time.perf_counter()
        done = shell(self.volume.fill("cd {mnt}; {inputs}/names {verb} {files} {count}", verb=verb,
                                      files=self.files, count=count), TIMEOUT)
        if done != str(count):
            raise Failure(f"{verb} found {done} names of {count}")
        if verb == "create":
            self.files += count
        return Figure((time.perf_counter() - start) / count * 1e6, "us")

    def phase(self, name: str, verb: str, count: int, memory: str = "") -> None:
        """In a mount of its own. The kernel then holds at most the inodes that it touched."""
        self.mount()
        self.note(name, self.drive(verb, count))
        daemon = self.volume.daemon
        self.volume.umount()
        if memory and daemon:
            bound = self.cache + ALLOWANCE + count * BYTES_PER_INODE
            self.note(f"daemon's peak memory, {memory}",
                      Figure(daemon.peak_bytes / MIB, "MiB", bound / MIB))

    def mounts(self, bursts: list[int]) -> None:
        times = []
        for _ in range(3):
            times.append(self.mount())
            self.volume.umount()
        self.note("clean mount, median of 3", Figure(statistics.median(times), "s", 0.2))
        times = []
        for burst in bursts:
            self.mount()
            self.drive("create", burst)
            self.volume.abandon()
            times.append(self.mount())
            shell(self.volume.fill("stat {mnt}/large/file-{last}",
                                   last=f"{(self.files - 1) // 5 * 5:09}"))
            self.volume.umount()
        self.note(f"mount after kill -9, worst of {len(times)}", Figure(max(times), "s", 2))

    def check(self, name: str, options: str, status: int) -> None:
        drop_caches()
        start = time.perf_counter()
        fsck = Process(self.volume.fill(f"exec {{segfs}} fsck {options} {{dev}}"))
        fsck.finish(TIMEOUT, status)
        self.note(f"{name}, per file",
                  Figure((time.perf_counter() - start) / self.files * 1e6, "us"))
        self.note(f"{name}, peak memory",
                  Figure(fsck.peak_bytes / MIB, "MiB", (DEFAULT_CACHE + ALLOWANCE) / MIB))


def with_files(rig: Rig, size: int, files: int, sample: int, cache: int | None,
               bursts: list[int]) -> dict[str, Figure]:
    with rig.volume("segfs", size) as volume:
        trial = Trial(volume, cache)
        trial.phase("create", "create", files, "creating")
        trial.phase(f"lookup, {sample:,} scattered names, cold", "lookup", sample)
        trial.phase("lookup, all of the large directory, scattered", "lookup-large", files // 5,
                    "looking up")
        trial.phase("readdir entry, large directory, cold", "list", (files + 4) // 5)
        trial.check("fsck", "", 0)
        trial.check("index rebuild", "--rebuild-index", 1)
        trial.mounts(bursts)
        return trial.figures


def on_sparse_image(rig: Rig, files: int, cache: int | None,
                    bursts: list[int]) -> dict[str, Figure]:
    with rig.volume("segfs", SPARSE_SIZE, sparse=True) as volume:
        trial = Trial(volume, cache)
        trial.mount()
        trial.drive("create", files)
        volume.umount()
        trial.mounts(bursts)
        return trial.figures


def judge(figures: list[Figure]) -> tuple[str, bool]:
    first = figures[0]
    if first.limit is None:
        return f"at most {first.growth:g}x", figures[1].value <= first.growth * first.value
    limits = dict.fromkeys(f"{round(figure.limit, 1):g}" for figure in figures)
    return (f"under {' and '.join(limits)} {first.unit}",
            all(figure.value < figure.limit for figure in figures))


def run(rig: Rig, files: int, cache: int | None) -> Section:
    require("cc")
    shell(fill("cc -O2 {source} -o {inputs}/names", source=Path(__file__).with_name("names.c"),
               inputs=rig.inputs))
    few = files // 10
    bursts = [burst * min(few, 500000) // 500000 for burst in BURSTS]
    small, large = (with_files(rig, 2 * GIB + files * 3072, count, few // 50, cache, bursts)
                    for count in (few, files))
    sparse = on_sparse_image(rig, few // 5, cache, bursts)
    rows, data = [], {}
    for name in small:
        figures = [each[name] for each in (small, large, sparse) if name in each]
        target, met = judge(figures)
        rows.append([name, str(small[name]), str(large[name]),
                     f"{large[name].value / small[name].value:.2f}x", str(sparse.get(name, "")),
                     target, verdict(met)])
        data[name] = {"values": [figure.value for figure in figures], "unit": small[name].unit,
                      "target": target, "met": met}
    return Section(
        f"A fifth of the files are in one directory. The daemon may use its cache "
        f"({(cache or DEFAULT_CACHE) / MIB:g} MiB), {ALLOWANCE // MIB} MiB, and "
        f"{BYTES_PER_INODE} bytes for each inode that the kernel holds.\n\n"
        + table(["measure", f"{few:,} files", f"{files:,} files", "growth",
                 f"sparse 8 TiB, {few // 5:,} files", "target", "result"], rows),
        {"files": [few, files, few // 5], "figures": data})
