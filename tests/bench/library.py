"""Measures the library in a 1 MiB cache: its whole heap, by glibc's memusage, and its lookups."""
import re
from pathlib import Path

from report import Section, table
from rig import MIB, Failure, Rig, fill, require, shell

SIZES = (1000, 10000, 100000)


def measure(rig: Rig, work: str, files: int) -> tuple[float, float, float]:
    """Microseconds and device reads for each file, and the heap's peak in MiB."""
    output = shell(fill("LD_PRELOAD=libmemusage.so {inputs}/embedded {work} {inputs}/library.img "
                        "{files}", inputs=rig.inputs, work=work, files=files))
    costs = re.search(r"^([\d.]+) ([\d.]+)$", output, re.MULTILINE)
    peak = re.search(r"heap peak: (\d+)", output)
    if not costs or not peak:
        raise Failure(f"no figures in: {output}")
    return float(costs[1]), float(costs[2]), int(peak[1]) / MIB


def run(rig: Rig) -> Section:
    require("cc")
    source = Path(__file__).resolve().with_name("embedded.c")
    shell(fill("cc -O2 -I{top} {source} -L{libs} -Wl,-rpath,{libs} -lsegfs -o {inputs}/embedded",
               top=source.parents[2], source=source, libs=rig.segfs.parents[1] / ".libs",
               inputs=rig.inputs))
    results = {}
    for files in SIZES:
        shell(fill("{segfs} mkfs --force --size 1G {inputs}/library.img", segfs=rig.segfs,
                   inputs=rig.inputs))
        results[files] = {work: measure(rig, work, files) for work in ("create", "look")}
    (rig.inputs / "library.img").unlink()
    rows = [[f"{files:,}", f"{each['look'][0]:.1f} µs", f"{each['look'][1]:.2f}",
             f"{each['look'][2]:.1f} MiB", f"{each['create'][0]:.0f} µs",
             f"{each['create'][2]:.1f} MiB"] for files, each in results.items()]
    return Section(table(["files", "a lookup", "its device reads", "peak heap, reading",
                          "making a file", "peak heap, writing"], rows), results)
