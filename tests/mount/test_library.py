"""The installed library, as a program outside this project meets it."""
import os
import re
import shlex
import subprocess
import tempfile
import unittest
from pathlib import Path

from harness import TIMEOUT, TOP


def output(*command, **options):
    return subprocess.check_output(command, text=True, timeout=TIMEOUT, **options)


class Installed(unittest.TestCase):
    def setUp(self):
        self.build = Path(os.environ["SEGFS"]).parents[1]
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory()))
        output("make", "-s", "-C", self.build, f"DESTDIR={self.root}", "install-libLTLIBRARIES",
               "install-includeHEADERS", "install-pkgconfigDATA", stderr=subprocess.STDOUT)
        self.library, = self.root.rglob("libsegfs.so.1")
        self.header, = self.root.rglob("*.h")

    def setting(self, name):
        return shlex.split(re.search(f"^{name} = (.*)", (self.build / "Makefile").read_text(),
                                     re.MULTILINE)[1])

    def test_it_exports_just_what_the_header_declares(self):
        code = re.sub(r"/\*.*?\*/", "", self.header.read_text(), flags=re.DOTALL)
        declared = {f"{name}@@SEGFS_1" for name in re.findall(r"\b(segfs_\w+)\(", code)}
        exported = output("nm", "-D", "--defined-only", "--format=just-symbols", self.library)
        self.assertIn("segfs_open@@SEGFS_1", declared)
        self.assertEqual(set(exported.split()) - {"SEGFS_1"}, declared)

    def test_it_needs_neither_fuse_nor_openssl(self):
        needed = set(re.findall(r"NEEDED +lib(\w+)", output("objdump", "-p", self.library)))
        self.assertEqual(needed - {"pthread", "asan", "ubsan", "tsan"},
                         {"c", "lz4", "zstd", "xxhash"})

    def test_the_manual_s_example_runs_as_c_and_as_cxx(self):
        source, program = self.root / "example.c", self.root / "example"
        source.write_text(re.search("```c\n(.*?)```", (TOP / "docs/library.md").read_text(),
                                    re.DOTALL)[1])
        env = {**os.environ, "PKG_CONFIG_SYSROOT_DIR": str(self.root),
               "PKG_CONFIG_LIBDIR": str(self.library.parent / "pkgconfig"),
               "LD_LIBRARY_PATH": str(self.library.parent)}
        flags = shlex.split(output("pkg-config", "--cflags", "--libs", "segfs", env=env))
        for language in (["-std=c99"], ["-x", "c++"]):
            output(*self.setting("CC"), *self.setting("CFLAGS"), "-Wall", "-Wextra", "-pedantic",
                   "-Werror", *language, source, *flags, "-o", program)
            self.assertEqual(output(program, env=env), "a draft\nthe final text\n")
