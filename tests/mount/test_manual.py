"""Runs the commands of the README and the guides: their indented blocks, and their tables."""
import re
import subprocess

from harness import MIB, TOP, needs_root
from installed_case import Installed

# These build, install or test segfs. CI and tests/release/run do that.
ELSEWHERE = re.compile(r"(sudo|tools/|tests/|build/|autoreconf|cc )")
WORDS = {r"\b(master|other|backup):7440|HOST:PORT": "127.0.0.1:7440", r"ssh backup ": "",
         "/usr/include": "include"}


def commands_of(page):
    text = re.sub(r"(?ms)^```.*?^```", "", (TOP / page).read_text())
    for line in text.splitlines():
        if line.startswith("|"):
            yield from re.findall(r"`(segfs \w+ [^`]*|rm [^`]*|c(?:d|at) [^`]*)`", line)
        elif re.match(r" {4}(\$ )?[a-zA-Z]", line) and not re.match(r" {4}[a-z ]+?  +[^ #]", line):
            yield re.sub(r"^ {4}(\$ )?| +# .*", "", line)


@needs_root
class Manual(Installed):
    def setUp(self):
        super().setUp()
        self.isolate_network()
        self.running = {}
        self.sh("mkdir include copy && echo one >include/stdio.h && ln -s stdio.h include/link")

    def sh(self, script, status=0):
        done = self.command("bash", "-eo", "pipefail", "-c", script, check=False)
        self.assertEqual(done.returncode, status, f"{script}\n{done.stdout}{done.stderr}")
        return done.stdout

    def stop_all(self):
        for process in reversed(self.running.values()):
            process.terminate()
            self.assertEqual(process.wait(), 0, process.args)
        self.running.clear()

    def stay_in_front(self, command):
        """A second server replaces the first."""
        if " serve " in command:
            self.stop_all()
        process = self.start("bash", "-c", f"exec {command}", stdout=subprocess.PIPE)
        self.running[command] = process
        if " serve " in command:
            self.assertIn("7440", process.stdout.readline(), command)
            return
        volume = command.split()[3]
        self.wait_until(lambda: process.poll() is not None or "caught up" in self.command(
            "segfs", "replicate", "status", volume, check=False).stdout)
        self.assertIsNone(process.poll(), command)

    def follow(self, page, words=None, before=None, statuses=None):
        """`words` replaces patterns. The keys of the others are parts of commands."""
        before, statuses, unused = before or {}, statuses or {}, set(before or ())
        commands = [each for each in commands_of(page) if not ELSEWHERE.match(each)]
        self.assertGreater(len(commands), 3)
        for command in commands:
            for part in [part for part in before if part in command]:
                unused.discard(part)
                before[part]() if callable(before[part]) else self.sh(before[part])
            status = next((statuses[part] for part in statuses if part in command), 0)
            for pattern, word in (WORDS | (words or {})).items():
                command = re.sub(pattern, word, command)
            if re.match("segfs replicate (serve|follow)", command):
                self.stay_in_front(command)
            else:
                self.sh(command, status)
        self.assertEqual(unused, set())
        self.stop_all()

    def populate(self):
        self.mkfs()
        self.mount()
        self.sh("cd mnt; mkdir dir .cache; echo 1 >notes.txt; echo 2 >notes.txt; echo s >key")
        return self.segfs("sync", self.mnt)

    def test_readme(self):
        self.mnt.rmdir()
        self.follow("README", before={"segfs history": "sleep 1.1"})

    def test_links_lead_somewhere(self):
        for page in [TOP / "README", *TOP.glob("docs/*.md")]:
            for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
                text = (page.parent / name if name else page).read_text()
                anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                           for title in re.findall(r"(?m)^#+ (.*)", text)]
                self.assertIn(anchor, ["", *anchors], page)

    def test_history(self):
        tid = self.populate()
        self.follow("docs/history.md", {
            "WHEN|TID": tid, "PATH|notes.txt": "mnt/notes.txt", "MOUNT": "mnt", "DIR": "mnt/dir"})

    def test_space(self):
        self.populate()
        self.follow("docs/space.md", {"--before 2d": "--before 0s", "purge": "purge --yes"})

    def test_recovery(self):
        self.populate()
        self.segfs("replicate", "keygen", "key")
        self.sh("segfs send mnt | segfs receive copy.img")
        self.follow("docs/recovery.md", {"FS": "copy.img"}, {
            "HOST:PORT": lambda: self.stay_in_front(
                "segfs replicate serve copy.img --listen :7440 --key key"),
            "--repair": "segfs umount mnt"})

    def test_replication(self):
        self.populate()
        self.follow("docs/replication.md", {
            r"^T=\$\((.*)\)": r"T=$(cat tid); \1 >tid",
            "receive copy.img": "receive piped.img", "sync=10s": "sync=off"}, {
            "promote": lambda: (self.stop_all(), self.umount()),
            "replication.sync": lambda: (
                self.stop_all(), self.sh("segfs mount copy.img mnt; touch tid"),
                self.stay_in_front("segfs replicate serve disk.img --listen :7440 --key key"))})

    def test_devices(self):
        disk = self.loop_device(self.blank("sdc", 2048 * MIB))
        alone = "segfs umount mnt; segfs mkfs --size 1G one.img; segfs mount one.img mnt"
        self.follow("docs/devices.md", {"/dev/sdc": str(disk)}, {
            "grow mnt --size": alone,
            "grow mnt b.img": "segfs umount mnt; segfs mount a.img,b.img mnt",
            "degraded": "segfs umount mnt; segfs mkfs --force a.img,b.img"})

    def test_install(self):
        self.show_helpers()
        disk = self.loop_device(self.blank("sdb1", 64 * MIB))
        self.follow("docs/install.md", {"/dev/sdb1": str(disk), "/srv/data": "mnt"})
