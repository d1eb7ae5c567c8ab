"""What any filesystem can be put under: a limit on memory, and a trace of its device's requests."""
import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rig import Failure, fill, shell

SECTOR = 512
REQUEST = re.compile(r"block_rq_issue: \d+,\d+ (\w+) \d+ \(.*?\) (\d+) \+ (\d+) ")


@dataclass
class Traffic:
    """Reads and writes. A seek is one that does not start where the one before it ended."""

    requests: int = 0
    seeks: int = 0
    read_bytes: int = 0
    written_bytes: int = 0
    end: int = 0

    def add(self, is_write: bool, offset: int, length: int) -> None:
        self.requests += 1
        self.seeks += offset != self.end
        self.end = offset + length
        if is_write:
            self.written_bytes += length
        else:
            self.read_bytes += length


def sectors_moved(dev: str) -> int:
    fields = Path(f"/sys/class/block/{Path(dev).name}/stat").read_text().split()
    return int(fields[2]) + int(fields[6])


@contextlib.contextmanager
def traced(dev: str, scratch: Path) -> Iterator[Traffic]:
    """Counts what the block layer hands to the driver, after merging. Read it after the block."""
    traffic, number = Traffic(), os.stat(dev).st_rdev
    tracefs = scratch / "tracefs"
    instance = tracefs / "instances" / f"segfs-bench-{os.getpid()}"
    event = instance / "events/block/block_rq_issue"
    tracefs.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        shell(fill("mount -t tracefs tracefs {tracefs}", tracefs=tracefs))
        stack.callback(shell, fill("umount {tracefs}", tracefs=tracefs))
        instance.mkdir()
        stack.callback(instance.rmdir)
        # The default clock does not order events across processors.
        (instance / "trace_clock").write_text("mono")
        (instance / "buffer_size_kb").write_text("32768")
        (event / "filter").write_text(f"dev == {os.major(number) << 20 | os.minor(number)}")
        (event / "enable").write_text("1")
        before = sectors_moved(dev)
        yield traffic
        moved = (sectors_moved(dev) - before) * SECTOR
        (event / "enable").write_text("0")
        with open(instance / "trace") as lines:
            for line in lines:
                if (found := REQUEST.search(line)) and int(found[3]) and "D" not in found[1]:
                    traffic.add("W" in found[1], int(found[2]) * SECTOR, int(found[3]) * SECTOR)
    if traffic.read_bytes + traffic.written_bytes < moved:
        raise Failure(f"the trace of {dev} has lost requests; try a smaller size")


def cgroup_parent() -> tuple[Path, str]:
    """As near our own group as may be, so that its limits hold. Also names the limit's file."""
    top = Path("/sys/fs/cgroup")
    groups = dict(line.split(":", 2)[1:] for line in
                  Path("/proc/self/cgroup").read_text().splitlines())
    if "memory" in groups:
        return top / "memory" / groups["memory"].lstrip("/"), "memory.limit_in_bytes"
    own = top / groups[""].lstrip("/")
    for group in (own, *own.parents):
        control = group / "cgroup.subtree_control"
        if control.exists() and "memory" in control.read_text().split():
            return group, "memory.max"
    raise Failure("no cgroup here can limit memory")


@contextlib.contextmanager
def memory_limit(size: int) -> Iterator[str]:
    """Gives a command that puts its shell under the limit, which covers the page cache too."""
    parent, limit = cgroup_parent()
    group = parent / f"segfs-bench-{os.getpid()}"
    group.mkdir()
    try:
        (group / limit).write_text(str(size))
        yield fill("echo $$ >{procs}", procs=group / "cgroup.procs")
    finally:
        group.rmdir()
