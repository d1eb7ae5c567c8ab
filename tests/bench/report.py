"""Markdown, and the description of the machine."""
import os
import platform
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from rig import GIB, Rig, fill, shell


@dataclass
class Section:
    text: str
    data: object
    # Something could not be measured. A missed target is only a result.
    failed: bool = False


def progress(text: str) -> None:
    print(f"  {text}", file=sys.stderr, flush=True)


def table(heads: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (heads, *rows)]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])


def verdict(met: bool | None) -> str:
    return "not measured" if met is None else "met" if met else "**missed**"


def machine(rig: Rig) -> Section:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    source, kind = shell(fill("df --output=source,fstype {top} | tail -n 1",
                              top=rig.top)).rsplit(None, 1)
    facts = {
        "processor": f"{os.cpu_count()} x {model[1] if model else platform.machine()}",
        "memory": f"{memory / GIB:.0f} GiB",
        "kernel": f"Linux {platform.release()}",
        "storage": f"direct-I/O loop devices over {kind} on {source}",
        "version": shell(fill("{segfs} --version", segfs=rig.segfs)),
        "load at the start": f"{os.getloadavg()[0]:.1f}",
    }
    return Section("\n".join(f"- {name}: {fact}" for name, fact in facts.items()), facts)
