"""Checks that a mount which has been used, and then left alone, takes no CPU.

Other work on the machine can wake it: mounting another volume, or dropping the caches.
"""
import time
from pathlib import Path

from report import Section, table, verdict
from rig import Rig, shell

# The timers that sync and checkpoint must have run out by then.
SETTLE_SECONDS = 15
WATCH_SECONDS = 15


def activity(proc: Path) -> tuple[int, int]:
    """Nanoseconds of CPU, and how often a thread has stopped running."""
    switches = sum(int(line.split()[1]) for status in proc.glob("task/*/status")
                   for line in status.read_text().splitlines() if "ctxt_switches" in line)
    # The id that clock_getcpuclockid(3) gives on Linux.
    return time.clock_gettime_ns(~int(proc.name) << 3 | 2), switches


def run(rig: Rig) -> Section:
    with rig.volume("segfs") as volume:
        volume.mount()
        shell(volume.fill("cd {mnt}; for i in $(seq 3000); do echo $i >$i; done; cat ./*; "
                          "rm 1*; {segfs} sync {mnt}"))
        time.sleep(SETTLE_SECONDS)
        before = activity(volume.proc())
        time.sleep(WATCH_SECONDS)
        used, wakeups = (now - then for now, then in zip(activity(volume.proc()), before))
        volume.umount()
    met = not used and not wakeups
    return Section(table(["idle for", "CPU", "wake-ups", "target", "result"],
                         [[f"{WATCH_SECONDS} s", f"{used / 1e6:.3f} ms", str(wakeups), "none",
                           verdict(met)]]),
                   {"seconds": WATCH_SECONDS, "cpu_ns": used, "wakeups": wakeups, "met": met})
