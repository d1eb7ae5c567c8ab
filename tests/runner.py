"""Runs the built tests, each in a process of its own, and counts the results. See tests/run."""
import argparse
import concurrent.futures
import dataclasses
import importlib
import os
import pathlib
import signal
import subprocess
import sys
import tempfile
import time
import unittest

MOUNT_TESTS = pathlib.Path(__file__).resolve().parent / "mount"
CEPH_TESTS = MOUNT_TESTS.with_name("ceph")
TIMEOUT = 600
CHECK_FAILED = 3  # EXIT_CHECK_FAILED in sim/program.h
SKIPPED = 77
MARKS = {"passed": "ok  ", "failed": "FAIL", "skipped": "skip"}

sys.path[:0] = str(MOUNT_TESTS), str(CEPH_TESTS)
cluster = importlib.import_module("cluster")


@dataclasses.dataclass
class Test:
    name: str
    command: list
    status: int = 0  # the exit status that passes


def seeded_tests(programs, quick):
    crash = f"{programs}/segfs-crash"
    cuts, steps = (250, 4000) if quick else (1000, 20000)
    for seed in (1, 1000001):
        yield Test(f"sim.crash.{seed}", [crash, str(seed), str(cuts)])
    yield Test("sim.crash.reused_id", [crash, "1929", "1"])
    for seed in (0, 1000000):
        yield Test(f"sim.damage.{seed}",
                   [f"{programs}/segfs-damage", str(seed), "60" if quick else "500"])
    for seed in (1283, 4223):  # a birth in a gap; a packed segment's newer header
        yield Test(f"sim.damage.{seed}", [f"{programs}/segfs-damage", str(seed), "1"])
    for seed in (1, 2, 3, 4):  # each codec; the even ones prune and repack
        yield Test(f"sim.model.{seed}", [f"{programs}/segfs-model", str(seed), str(steps)])
    yield Test("sim.mirror", [f"{programs}/segfs-mirror", "1", "3000" if quick else "20000"])
    for seed in (88, 329, 1420):  # each once failed
        yield Test(f"sim.mirror.{seed}", [f"{programs}/segfs-mirror", str(seed), "1"])
    yield Test("sim.crash.devices", [crash, "2000000", str(cuts)])
    yield Test("sim.model.devices", [f"{programs}/segfs-model", "2000001", str(steps)])
    # The simulator must catch each of these, and by a check, not by crashing.
    for mutant in ("no-flush", "no-salt", "no-data-check"):
        yield Test(f"sim.mutant.{mutant}", [f"{crash}-{mutant}", "1", "999"], CHECK_FAILED)


def unit_tests(programs):
    unit = f"{programs}/segfs-unit"
    for name in subprocess.check_output([unit, "--list"], text=True).split():
        yield Test(f"unit.{name}", [unit, name])


def flatten(suite):
    for item in suite:
        if isinstance(item, unittest.TestSuite):
            yield from flatten(item)
        else:
            yield item


def python_tests(folder):
    loader = unittest.TestLoader()
    cases = list(flatten(loader.discover(str(folder))))
    if loader.errors or not cases:
        sys.exit("\n".join(loader.errors) or f"no tests in {folder}")
    for case in cases:
        yield Test(f"{folder.name}.{case.id().removeprefix('test_')}",
                   [sys.executable, "-B", __file__, "--unittest", case.id()])


def ceph_tests(programs, quick):
    for seed in (1, 2, 4):  # keeping everything; pruning and repacking; purging too
        yield Test(f"ceph.model.{seed}",
                   ["env", f"SEGFS_TEST_DEVICE=rados://{cluster.POOL}/model{seed}",
                    f"{programs}/segfs-model-ceph", str(seed), "500" if quick else "2000"])
    yield from python_tests(CEPH_TESTS)


def run_on_ceph(tests):
    # The daemons must be stopped, however this ends.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with cluster.running(1, cluster.replicated(cluster.POOL, 1)) as ceph:
            os.environ.clear()
            os.environ.update(ceph.env, SEGFS_TEST_CLUSTER=str(ceph.top))
            return run_all(tests)
    except cluster.ClusterError as error:
        print(f"tests/run: {error}\n0 passed, 1 failed, 0 skipped")
        return 1


def run_unittest(name):
    """unittest's own command line does not tell a skip from a pass."""
    result = unittest.TextTestRunner().run(unittest.defaultTestLoader.loadTestsFromName(name))
    for _, reason in result.skipped:
        print(f"cannot run: {reason}", file=sys.stderr)
    if not result.wasSuccessful():
        return 1
    return SKIPPED if result.skipped else 0


def stop(process):
    """Interrupts it first, so that it can say where it was."""
    process.send_signal(signal.SIGTERM)
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()


def run(test):
    """Returns the verdict, the output and the seconds taken."""
    start = time.monotonic()
    # A file and not a pipe, which a daemon left behind would keep open.
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(test.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            status = process.wait(TIMEOUT)
            ending = f"exit status {status}, expected {test.status}"
        except subprocess.TimeoutExpired:
            stop(process)
            status, ending = None, f"stopped after {TIMEOUT} s"
        log.seek(0)
        output = log.read().decode(errors="backslashreplace")
    if status == test.status:
        verdict, output = "passed", ""
    elif status == SKIPPED and not os.environ.get("CI"):
        verdict, output = "skipped", output.strip().rpartition("\n")[2]
    else:
        verdict, output = "failed", f"{output.strip()}\n{' '.join(test.command)}: {ending}"
    return verdict, output, time.monotonic() - start


def run_all(tests):
    counts = dict.fromkeys(MARKS, 0)
    pool = concurrent.futures.ThreadPoolExecutor(len(os.sched_getaffinity(0)))
    try:
        names = {pool.submit(run, test): test.name for test in tests}
        for done in concurrent.futures.as_completed(names):
            verdict, output, seconds = done.result()
            counts[verdict] += 1
            print(MARKS[verdict], names[done] + (f" ({seconds:.0f} s)" if seconds >= 2 else ""))
            for line in output.splitlines():
                print("    ", line)
            sys.stdout.flush()
    finally:
        pool.shutdown(cancel_futures=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return 1 if counts["failed"] else 0


def main():
    if sys.argv[1:2] == ["--unittest"]:
        return run_unittest(sys.argv[2])
    parser = argparse.ArgumentParser(prog="tests/run", usage="see tests/run --help")
    parser.add_argument("build")
    parser.add_argument("prefixes", nargs="*")
    parser.add_argument("--ceph", action="store_true")
    parser.add_argument("--exclude", action="append", default=[])
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_intermixed_args()

    os.environ["SEGFS"] = f"{args.build}/tools/segfs"
    programs = f"{args.build}/tests"
    if args.ceph:
        tests = list(ceph_tests(programs, args.quick))
    else:
        tests = [*seeded_tests(programs, args.quick), *python_tests(MOUNT_TESTS),
                 *unit_tests(programs)]
    for prefix in args.prefixes + args.exclude:
        if not any(test.name.startswith(prefix) for test in tests):
            parser.error(f"no test's name starts with {prefix!r}")
    tests = [test for test in tests
             if test.name.startswith(tuple(args.prefixes) or "")
             and not test.name.startswith(tuple(args.exclude))]
    if args.list:
        print("\n".join(test.name for test in tests))
        return 0
    return run_on_ceph(tests) if args.ceph else run_all(tests)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
