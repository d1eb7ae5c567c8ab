"""What the filesystems are compared on. Commands are filled in by Volume.fill()."""
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rig import Failure, Rig, fill, shell

SOURCES = Path(__file__).resolve().parents[2]
GIT = "GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 git"


@dataclass(frozen=True)
class Workload:
    name: str
    what: str
    command: str
    tools: tuple[str, ...]
    setup: str = ""
    # A peer, and how many times its speed segfs must reach.
    target: tuple[str, float] | None = None
    only_reads: bool = False
    # Makes the inputs, once.
    prepare: Callable[[Rig], None] | None = None
    # Brings the programs back into memory after the caches are dropped.
    warm: str = "fio --version; tar --version"
    # For a program that runs for a fixed time: the seconds to report, from its output.
    seconds: Callable[[str], float] | None = None


def fio(arguments: str) -> str:
    return ("fio --name=f --filename={mnt}/f --ioengine=psync --fallocate=none --invalidate=0 "
            + arguments)


def make_tar(rig: Rig) -> None:
    shell(fill("tar -cf {inputs}/tree.tar -C /usr include", inputs=rig.inputs))


def make_repository(rig: Rig) -> None:
    """Of at most 5000 headers, in one pack."""
    shell(fill(f"export GIT_DIR={{inputs}}/tree.git; {GIT} init -q --bare; cd /usr/include; "
               f"find . -type f | LC_ALL=C sort | sed -n 1,5000p | {GIT} --work-tree=. "
               "-c core.compression=1 -c core.bigFileThreshold=1 update-index --add --stdin; "
               f"{GIT} --work-tree=. -c user.name=bench -c user.email=bench@localhost "
               f"-c gc.auto=0 commit -qm tree; {GIT} repack -adq --window=0", inputs=rig.inputs))


def make_project(rig: Rig) -> None:
    project = rig.inputs / "project"
    project.mkdir()
    shell(fill("cp -r {sources}/segfs {project}", sources=SOURCES, project=project))
    (project / "Makefile").write_text(
        "CC = gcc\nCPPFLAGS = -I. -D_GNU_SOURCE -MMD\n"
        "engine.a: $(patsubst %.c,%.o,$(wildcard segfs/index/*.c segfs/log/*.c segfs/fs/*.c))\n"
        "\tar rcs $@ $^\n")


def make_transactions(rig: Rig) -> None:
    lines = ["CREATE TABLE t(id INTEGER PRIMARY KEY, k, v); CREATE INDEX by_k ON t(k);"]
    for i in range(1, 301):
        lines.append(f"BEGIN; INSERT INTO t VALUES({i}, {i * 7919 % 1009}, randomblob(500)); "
                     f"UPDATE t SET v = randomblob(500) WHERE id = {(i + 1) // 2}; COMMIT;")
    (rig.inputs / "transactions.sql").write_text("\n".join(lines) + "\n")


def dbench_seconds(output: str) -> float:
    found = re.search(r"^Throughput ([\d.]+) MB/sec", output, re.MULTILINE)
    if not found or not float(found[1]) or "ERROR" in output:
        raise Failure(f"dbench failed:\n{output[-1000:]}")
    return 100 / float(found[1])


SEQUENTIAL = fio("--rw=write --bs=1M --size=1G --refill_buffers --end_fsync=1")
UNTAR = "tar -xf {inputs}/tree.tar -C {mnt}"
CLONE = f"{GIT} clone -q --no-hardlinks {{inputs}}/tree.git {{mnt}}/tree"
STATUS = f"changes=$({GIT} -C {{mnt}}/tree status --porcelain); test -z \"$changes\""
FIO_TAR = ("fio", "tar")

PEERS = [
    Workload("seq-write", "1 GiB", SEQUENTIAL, FIO_TAR, target=("btrfs", 1.0)),
    Workload("seq-read", "1 GiB, cold", fio("--rw=read --bs=1M --size=1G"), FIO_TAR,
             SEQUENTIAL, ("btrfs", 0.8), only_reads=True),
    Workload("rand-read", "40 MiB by 4 KiB, cold",
             fio("--rw=randread --bs=4k --size=1G --io_size=40M"), FIO_TAR,
             SEQUENTIAL, ("btrfs", 0.8), only_reads=True),
    Workload("rand-write", "256 MiB by 4 KiB",
             fio("--rw=randwrite --bs=4k --size=1G --io_size=256M --refill_buffers --end_fsync=1"),
             FIO_TAR, SEQUENTIAL, ("btrfs", 2.0)),
    Workload("fsync", "2048 writes of 4 KiB",
             fio("--rw=randwrite --bs=4k --size=256M --io_size=8M --fsync=1 --refill_buffers"),
             FIO_TAR, fio("--rw=write --bs=1M --size=256M --refill_buffers --end_fsync=1"),
             ("btrfs", 2.0)),
    Workload("untar", "/usr/include", UNTAR, FIO_TAR, target=("passthrough", 1.4),
             prepare=make_tar),
    Workload("read-tree", "cold", "tar -cf - -C {mnt} . | cat >/dev/null", FIO_TAR,
             UNTAR, ("passthrough", 2.0), only_reads=True, prepare=make_tar),
    Workload("rm-tree", "cold", "rm -rf {mnt}/include*", FIO_TAR,
             UNTAR, ("passthrough", 1.2), prepare=make_tar),
]

UNTUNED = [
    Workload("git-clone", "5000 files", CLONE, ("git",), prepare=make_repository,
             warm="git --version"),
    # Git reads files that are as new as its index. The first status, a second later, ends that.
    Workload("git-status", "cold", STATUS, ("git",), f"{CLONE}; sleep 1; {STATUS}",
             prepare=make_repository, warm="git --version"),
    Workload("build", "part of segfs, a job per CPU",
             f"MAKEFLAGS= TMPDIR={{mnt}} make -s -j{os.cpu_count()} -C {{mnt}}/project",
             ("make", "gcc", "ar"), "cp -r {inputs}/project {mnt}", prepare=make_project,
             warm="MAKEFLAGS= make -sB -C {inputs}/project segfs/fs/open.o; "
                  "rm {inputs}/project/segfs/fs/open.[od]; ar --version"),
    Workload("sqlite", "300 transactions", "sqlite3 -bail {mnt}/db <{inputs}/transactions.sql",
             ("sqlite3",), prepare=make_transactions, warm="sqlite3 :memory: 'SELECT 1'"),
    Workload("dbench", "4 clients, per 100 MB", "dbench -t 3 -D {mnt} 4", ("dbench",),
             warm="cat /usr/share/dbench/client.txt >/dev/null", seconds=dbench_seconds),
    Workload("fsyncers", "8 x 512 appends of 4 KiB",
             "fio --name=f --directory={mnt} --ioengine=psync --fallocate=none --invalidate=0 "
             "--numjobs=8 --rw=write --bs=4k --size=2M --fsync=1 --refill_buffers", FIO_TAR),
]
