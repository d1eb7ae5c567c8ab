"""The installed library, as a program outside this project meets it."""
import lzma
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

    def test_it_has_every_symbol_of_release_1(self):
        exported = output("nm", "-D", "--defined-only", "--format=just-symbols", self.library)
        self.assertLessEqual(set((TOP / "tests/frozen/symbols.txt").read_text().split()),
                             set(exported.split()))

    def test_it_has_the_layouts_and_constants_of_release_1(self):
        old = lzma.decompress((TOP / "tests/frozen/segfs.h.xz").read_bytes()).decode()
        code = re.sub(r"/\*.*?\*/", "", old, flags=re.DOTALL)
        values = set(re.findall(r"(?m)^(?:#define |\t)(SEGFS_\w+)[ ,]", code))
        for name, body in re.findall(r"(?ms)^(struct segfs_\w+) \{(.*?)^\};", code):
            fields = re.findall(r"\(\*(\w+)\)|(\w+)(?:\[[^]]*\])?[,;]",
                                re.sub(r"\)\([^)]*\)", ")", body))
            values |= {f"sizeof({name})"} | {f"offsetof({name}, {pointer or plain})"
                                             for pointer, plain in fields if plain != "reserved"}
        self.assertLessEqual({"SEGFS_NOW", "offsetof(struct segfs_device, flush)"}, values)
        main = "".join(f'printf("{value} %llu\\n", (unsigned long long){value});\n'
                       for value in sorted(values))
        printed, program = [], self.root / "layout"
        for header in (old, self.header.read_text()):
            output("cc", "-x", "c", "-", "-o", program,
                   input=f"{header}#include <stdio.h>\nint main(void) {{ {main} }}")
            printed.append(output(program).splitlines())
        self.assertEqual(*printed)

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
        cflags, libs = (shlex.split(output("pkg-config", which, "segfs", env=env))
                        for which in ("--cflags", "--libs"))
        for language in (["-std=c99"], ["-x", "c++"]):
            output(*self.setting("CC"), "-Wall", "-Wextra", "-pedantic", "-Werror", *cflags,
                   *language, "-c", source, "-o", f"{program}.o")
            # With the build's flags, for the runtime of any sanitizer.
            output(*self.setting("CC"), *self.setting("CFLAGS"), f"{program}.o", *libs,
                   "-o", program)
            self.assertEqual(output(program, env=env), "a draft\nthe final text\n")
