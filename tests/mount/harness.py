"""What the tests on real mounts share. The command under test is named by $SEGFS."""
import contextlib
import ctypes
import hashlib
import json
import os
import pickle
import random
import re
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import threading
import time
import unittest
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
ALICE, BOB, STAFF = 61001, 61002, 61003
NOBODY = 65534  # fusermount3 wants a user with a name
TIMEOUT = 240
TOP = Path(__file__).resolve().parents[2]

CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000
MNT_FORCE, MNT_DETACH = 1, 2
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
LIBC = ctypes.CDLL(None, use_errno=True)

needs_root = unittest.skipUnless(os.geteuid() == 0, "needs root")


def libc(name, *args):
    """Calls a C function that fails with -1."""
    result = getattr(LIBC, name)(*args)
    if result == -1:
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")
    return result


def fallocate(fd, mode, offset, length):
    libc("fallocate64", fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length))


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def file_hash(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def mount_table():
    """Maps each mount point to its (source, type, options)."""
    def decode(field):
        return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field))

    table = {}
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        source, target, kind, options = map(decode, line.split(b" ")[:4])
        table[Path(target)] = (source, kind, options.split(","))
    return table


def walk(root):
    """It and all under it. Path.rglob() follows symbolic links in some releases of Python."""
    return [root, *(Path(top, name) for top, dirs, files in os.walk(root) for name in dirs + files)]


def describe(root):
    """Everything about a tree that cp -a keeps, by relative path."""
    found = {}
    for path in walk(root):
        st = path.lstat()
        if stat.S_ISREG(st.st_mode):
            body = (st.st_nlink, file_hash(path))
        else:
            body = os.readlink(path) if stat.S_ISLNK(st.st_mode) else st.st_rdev
        xattrs = {name: os.getxattr(path, name, follow_symlinks=False)
                  for name in os.listxattr(path, follow_symlinks=False)}
        found[str(path.relative_to(root))] = (
            st.st_mode, st.st_uid, st.st_gid, st.st_mtime_ns, body, xattrs)
    return found


def as_user(uid, function, *args, groups=()):
    """Returns or raises what the function does in a process of that user."""
    reader, writer = os.pipe()
    pid = os.fork()
    if not pid:
        try:
            os.setgroups(groups)
            os.setgid(uid)
            os.setuid(uid)
            outcome = (function(*args), None)
        except BaseException as error:
            outcome = (None, error)
        try:
            os.write(writer, pickle.dumps(outcome))
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        value, error = pickle.load(pipe)
    os.waitpid(pid, 0)
    if error:
        raise error
    return value


def enter_private_namespace():
    """Keeps our mounts from other processes, and lets go of our copies of theirs."""
    try:
        libc("unshare", CLONE_NEWNS)
    except PermissionError:
        raise unittest.SkipTest("not permitted to mount") from None
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    needed = [Path(path).resolve() for path in (TOP, os.environ["SEGFS"], tempfile.gettempdir())]
    for target, (_, kind, _) in mount_table().items():
        if kind == "fuse.segfs" and not any(path.is_relative_to(target) for path in needed):
            LIBC.umount2(bytes(target), MNT_DETACH)


class Case(unittest.TestCase):
    """Gives a test a directory with `mnt` and `past` in it, and removes all it mounted there."""

    isolated = False

    def setUp(self):
        if not os.access("/dev/fuse", os.R_OK | os.W_OK):
            self.skipTest("cannot open /dev/fuse")
        if os.geteuid() == 0 and not Case.isolated:
            enter_private_namespace()
            Case.isolated = True
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        os.umask(0o022)
        self.program = os.path.abspath(os.environ["SEGFS"])
        self.dir = Path(tempfile.mkdtemp(prefix="segfs-test-")).resolve()
        self.dir.chmod(0o755)
        self.image, self.mnt, self.past = (self.dir / n for n in ("disk.img", "mnt", "past"))
        self.logs = self.dir / "sanitizers"
        for path in (self.mnt, self.past, self.logs):
            path.mkdir()
        self.logs.chmod(0o1777)
        self.env = dict(os.environ, LC_ALL="C.UTF-8")
        self.env["PATH"] += ":/usr/sbin:/sbin"
        for name in ("ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS"):
            self.env[name] = f"{self.env.get(name, '')}:log_path={self.logs}/report"
        self.processes, self.loops = [], []
        self.watchdog = threading.Timer(TIMEOUT, self.abort_mounts)
        self.watchdog.daemon = True
        self.watchdog.start()
        self.addCleanup(self.clean_up)

    def run(self, result=None):
        try:
            return super().run(result)
        except KeyboardInterrupt:
            self.doCleanups()
            raise

    def own_mounts(self):
        """Newest first."""
        return [(target, kind) for target, (_, kind, _) in reversed(mount_table().items())
                if target.is_relative_to(self.dir)]

    def abort_mounts(self):
        """Nothing else frees a process that waits on a hung daemon."""
        for target, _ in self.own_mounts():
            print(f"aborting the mount on {target}", file=sys.stderr)
            if LIBC.umount2(bytes(target), MNT_FORCE | MNT_DETACH):
                self.command("fusermount3", "-uz", target, check=False)

    def clean_up(self):
        failures = []
        for target, kind in self.own_mounts():
            unmount = [self.program, "umount"] if kind == "fuse.segfs" else ["umount"]
            failures.append(self.command(*unmount, target, check=False).stderr)
        self.watchdog.cancel()
        self.abort_mounts()
        for process in self.processes:
            process.kill()
            process.communicate(timeout=TIMEOUT)
        for device in self.loops:
            self.command("losetup", "-d", device)
        failures += [log.read_text(errors="replace") for log in self.logs.iterdir()]
        shutil.rmtree(self.dir)
        if any(failures):
            self.fail("".join(failures))

    def launch_options(self, user):
        ids = {} if user is None else {"user": user, "group": user, "extra_groups": []}
        return dict(cwd=self.dir, env=self.env, text=True, errors="backslashreplace", **ids)

    def command(self, *argv, check=True, user=None, **options):
        done = subprocess.run(argv, capture_output=True, timeout=TIMEOUT,
                              **self.launch_options(user), **options)
        if check and done.returncode:
            self.fail(f"{argv} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
        return done

    def start(self, *argv, **options):
        process = subprocess.Popen(argv, **self.launch_options(None), **options)
        self.processes.append(process)
        return process

    def segfs(self, *args, **options):
        """Runs a command that must succeed without complaint, and returns its output."""
        done = self.command(self.program, *args, **options)
        self.assertEqual(done.stderr, "")
        return done.stdout.strip()

    def refused(self, *args, says, status=1, **options):
        """Runs a command that must fail with one line that matches `says`."""
        done = self.command(self.program, *args, check=False, **options)
        self.assertEqual((done.returncode, done.stdout), (status, ""), done.stderr)
        self.assertRegex(done.stderr, r"\Asegfs: [^\x00-\x1f]+\n\Z")
        self.assertRegex(done.stderr, says)

    def info(self, target, *args):
        return json.loads(self.segfs("info", "--json", *args, target))

    def mkfs(self, *args, size="256M"):
        self.segfs("mkfs", "--size", size, *args, self.image)

    def mount(self, *args):
        self.segfs("mount", *args, self.image, self.mnt)

    def umount(self):
        self.segfs("umount", self.mnt)

    def remount(self):
        self.umount()
        self.mount()

    def assert_clean(self):
        """Of an image that is not mounted."""
        self.segfs("fsck", self.image)

    def mount_past(self, tid):
        self.segfs("mount", "--at", tid, self.image, self.past)

    def mount_in_front(self, *args):
        """Returns the daemon's process."""
        daemon = self.start(self.program, "mount", "-f", *args, self.image, self.mnt,
                            stderr=subprocess.PIPE)
        self.wait_until(lambda: self.mnt in mount_table() or daemon.poll() is not None)
        if daemon.poll() is not None:
            self.fail(daemon.stderr.read())
        return daemon

    def kill(self, daemon):
        """Kills the daemon and removes its dead mount."""
        daemon.kill()
        daemon.wait(TIMEOUT)
        self.command("fusermount3", "-uz", self.mnt)

    def wait_until(self, condition):
        deadline = time.monotonic() + TIMEOUT
        while not condition():
            self.assertLess(time.monotonic(), deadline, "waited in vain")
            time.sleep(0.005)

    def loop_device(self, backing, sector_size=512):
        if not os.access("/dev/loop-control", os.W_OK):
            self.skipTest("cannot make loop devices")
        done = self.command("losetup", "--find", "--show", f"--sector-size={sector_size}", backing)
        self.loops.append(done.stdout.strip())
        return Path(self.loops[-1])

    def isolate_network(self):
        """Leaves this process only a loopback device of its own."""
        try:
            libc("unshare", CLONE_NEWNET)
        except OSError as error:
            self.skipTest(f"cannot make a network namespace: {error}")
        self.command("ip", "link", "set", "lo", "up")

    def blank(self, name, size):
        path = self.dir / name
        path.touch()
        os.truncate(path, size)
        return path

    def tmpfs(self, name, options):
        (self.dir / name).mkdir()
        self.command("mount", "-t", "tmpfs", "-o", options, "tmpfs", name)
        return self.dir / name

    @contextlib.contextmanager
    def fails_with(self, *numbers):
        with self.assertRaises(OSError) as caught:
            yield
        self.assertIn(caught.exception.errno, numbers, caught.exception)

    @contextlib.contextmanager
    def unchanged(self, path):
        before = file_hash(path)
        yield
        self.assertEqual(file_hash(path), before, f"{path} was changed")

    @contextlib.contextmanager
    def opened(self, path, flags, mode=0o644):
        fd = os.open(path, flags, mode)
        try:
            yield fd
        finally:
            os.close(fd)

    def assert_bytes(self, found, expected):
        """assertEqual would spend minutes on a diff of megabytes."""
        self.assertEqual(len(found), len(expected))
        self.assertTrue(found == expected, "the contents differ")


class Mounted(Case):
    """Starts each test with a new filesystem on self.mnt."""

    def setUp(self):
        super().setUp()
        self.mkfs()
        self.mount()
        self.file = self.mnt / "file"

    def now_and_after_remount(self):
        """The kernel's caches answer the first time; only the volume can answer the second."""
        yield
        self.remount()
        yield
