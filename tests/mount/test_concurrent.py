"""Threads that race on one mount. These are worth running under ThreadSanitizer."""
import concurrent.futures
import errno
import os
import random

from harness import KEEP_SIZE, PUNCH_HOLE, Mounted, describe, fallocate, noise

# What a thread may get because another was first. Anything else, above all EIO, is a fault.
LOST_A_RACE = {errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR, errno.ENOTDIR,
               errno.EINVAL, errno.EPERM, errno.ENXIO}


def change_contents(path, rng):
    with open(os.open(path, os.O_RDWR | os.O_CREAT), "r+b", buffering=0) as file:
        fd = file.fileno()
        os.pwrite(fd, rng.randbytes(rng.randrange(1, 100000)), rng.randrange(300000))
        rng.choice((
            lambda: os.fsync(fd),
            lambda: os.ftruncate(fd, rng.randrange(300000)),
            lambda: os.lseek(fd, 0, os.SEEK_HOLE),
            lambda: fallocate(fd, PUNCH_HOLE | KEEP_SIZE, rng.randrange(300000), 50000),
            lambda: os.setxattr(fd, "user.a", rng.randbytes(rng.randrange(5000))),
        ))()
        file.read()


def churn(root, seed, steps):
    """Returns how many of the steps took effect."""
    def anywhere():
        return root.joinpath(*rng.choices("abcd", k=rng.randint(1, 2)))

    rng, done = random.Random(seed), 0
    for _ in range(steps):
        try:
            rng.choice((os.mkdir, os.rmdir, os.unlink, os.listdir,
                        lambda path: change_contents(path, rng),
                        lambda path: os.rename(path, anywhere()),
                        lambda path: os.link(path, anywhere())))(anywhere())
            done += 1
        except OSError as error:
            if error.errno not in LOST_A_RACE:
                raise
    return done


def without_times(root):
    """Nothing orders the times that the kernel sends for a racing close and truncation."""
    return {path: (*about[:3], *about[4:]) for path, about in describe(root).items()}


class Races(Mounted):
    def test_threads_share_a_few_names(self):
        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            jobs = [pool.submit(churn, self.mnt, seed, 1000) for seed in range(8)]
            while not all(job.done() for job in jobs):
                self.segfs("sync", self.mnt)
        self.assertGreater(sum(job.result() for job in jobs), 500)
        cached = without_times(self.mnt)
        self.umount()
        self.assert_clean()
        self.mount()
        self.assertEqual(without_times(self.mnt), cached)


class FirstOpening(Mounted):
    """The daemon sends a small file's pages unasked, when it is first opened."""

    def test_undoes_no_write_or_truncation_that_races_with_it(self):
        def overwrite(path):
            with self.opened(path, os.O_WRONLY) as fd:
                os.write(fd, b"new")

        old = noise(70000)
        changes = [(overwrite, b"new" + old[3:]), (lambda path: os.truncate(path, 9), old[:9]),
                   (lambda path: os.truncate(path, 80000), old + bytes(10000))] * 60
        paths = [self.mnt / str(i) for i in range(len(changes))]
        for path in paths:
            path.write_bytes(old)
        self.remount()
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            for path, (change, _) in zip(paths, changes):
                path.stat()
                for job in [pool.submit(each, path) for each in (type(path).read_bytes, change,
                                                                 type(path).read_bytes)]:
                    job.result()
        for _ in self.now_and_after_remount():
            for path, (_, expected) in zip(paths, changes):
                self.assert_bytes(path.read_bytes(), expected)

    def test_leaves_zeros_after_the_end(self):
        self.file.write_bytes(b"short")
        self.remount()
        self.assertEqual(self.file.read_bytes(), b"short")
        with self.opened(self.file, os.O_WRONLY) as fd:
            os.pwrite(fd, b"end", 4000)
        for _ in self.now_and_after_remount():
            self.assert_bytes(self.file.read_bytes(), b"short".ljust(4000, b"\0") + b"end")
