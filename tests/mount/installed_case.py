"""A test of the product as `make install` leaves it."""
from pathlib import Path

from harness import Case


class Installed(Case):
    def setUp(self):
        super().setUp()
        self.prefix = self.dir / "usr"
        self.command("make", "-s", "-C", Path(self.program).parents[1], f"prefix={self.prefix}",
                     "install-binPROGRAMS", "install-exec-local", "install-data-local",
                     "install-man", "install-dist_completionDATA")
        self.program = str(self.prefix / "bin/segfs")
        self.env["PATH"] = f"{self.prefix}/bin:{self.prefix}/sbin:{self.env['PATH']}"

    def show_helpers(self):
        """Adds them to /sbin, in this test's mount namespace."""
        self.command("mount", "-t", "overlay", "overlay", "/sbin", "-o",
                     f"lowerdir={self.prefix}/sbin:{Path('/sbin').resolve()}")
        self.addCleanup(self.command, "umount", "-il", "/sbin")

    def status(self, *argv):
        return self.command(*argv, check=False).returncode
