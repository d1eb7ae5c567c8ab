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

    def sh(self, script):
        """Variables last until the next one."""
        done = self.command("bash", "-aeo", "pipefail", "-c", f"""touch variables; . ./variables
            ({script}
             export -p | grep '^declare -x' | grep -v PWD= >{self.dir}/variables)""", check=False)
        self.assertEqual(done.returncode, 0, f"{script}\n{done.stdout}{done.stderr}")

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

    def follow(self, page, words=None, before=None):
        """`words` replaces patterns. The keys of `before` are parts of commands."""
        before, unused = before or {}, set(before or ())
        commands = [each for each in commands_of(page) if not ELSEWHERE.match(each)]
        self.assertGreater(len(commands), 3)
        for command in commands:
            for part in [part for part in before if part in command]:
                unused.discard(part)
                before[part]() if callable(before[part]) else self.sh(before[part])
            for pattern, word in (WORDS | (words or {})).items():
                command = re.sub(pattern, word, command)
            if re.match("segfs replicate (serve|follow)", command):
                self.stay_in_front(command)
            else:
                self.sh(command)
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
            "receive copy.img": "receive piped.img", "sync=10s": "sync=off"}, {
            "promote": lambda: (self.stop_all(), self.umount()),
            "replication.sync": lambda: (
                self.stop_all(), self.sh("segfs mount copy.img mnt"),
                self.stay_in_front("segfs replicate serve disk.img --listen :7440 --key key"))})

    def test_devices(self):
        disk = self.loop_device(self.blank("sdc", 2048 * MIB))
        alone = "segfs umount mnt; segfs mkfs --size 1G one.img; segfs mount one.img mnt"
        self.follow("docs/devices.md", {"/dev/sdc": str(disk)}, {
            "grow mnt --size": alone,
            "grow mnt b.img": "segfs umount mnt; segfs mount a.img,b.img mnt",
            "degraded": "segfs umount mnt; segfs mkfs --force a.img,b.img"})

    def test_archive(self):
        self.follow("docs/archive.md", {"--at 10m": "--at 0s", "sudo tar": "tar -C copy"})

    def test_pieces(self):
        self.sh("seq 9999 >photo.jpg")
        self.follow("docs/pieces.md", {"list-wanted-ids": "echo $id"})

    def test_install(self):
        self.show_helpers()
        disk = self.loop_device(self.blank("sdb1", 64 * MIB))
        self.follow("docs/install.md", {"/dev/sdb1": str(disk), "/srv/data": "mnt"})
