"""The sources keep to the table of layers in docs/design.md. Nothing is built or mounted."""
import os
import re
import unittest
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
INCLUDE = re.compile(r'^\s*#\s*include\s*["<]([^">]+)[">]', re.MULTILINE)
PUBLIC_ONLY = "on the public calls alone"


class Layers:
    def __init__(self):
        section = (TOP / "docs/design.md").read_text().split("\n## Layers\n")[1].split("\n## ")[0]
        rows = re.findall(r"^\| (`.*?`) \| (.*) \|$", section, re.MULTILINE)
        self.rank = {directory: rank for rank, (names, _) in enumerate(rows)
                     for directory in re.findall("`(.*?)`", names)}
        self.public_only = {rank for rank, (_, owns) in enumerate(rows) if PUBLIC_ONLY in owns}

    def rank_of(self, path):
        """The public headers lie below every layer. None if the table has no row for it."""
        if path.parent == Path("segfs") and path.suffix == ".h":
            return -1
        return next((self.rank[str(above)] for above in path.parents if str(above) in self.rank),
                    None)

    def faults(self, source, text):
        own = self.rank_of(source)
        if own is None:
            yield f"{source} is in no layer"
            return
        for name in INCLUDE.findall(text):
            # As the compiler looks for it. What is in neither place is the system's, or generated.
            places = [Path(os.path.normpath(place)) for place in (source.parent / name, name)]
            header = next((place for place in places if (TOP / place).is_file()), None)
            if header is None or header == Path("config.h"):
                continue
            rank = self.rank_of(header)
            if rank is None or rank > own:
                yield f"{source} includes {header}, which is not below it"
            elif (own in self.public_only and header.parts[0] == "segfs"
                  and rank not in (-1, self.rank["segfs/base"], own)):
                yield f"{source} includes {header}, which is not public"


def sources():
    """Those of each directory that the build takes in, but for the tests."""
    for part in re.findall(r"^include (.*)/local.mk$", (TOP / "Makefile.am").read_text(),
                           re.MULTILINE):
        if part != "tests":
            yield from sorted(path.relative_to(TOP) for path in (TOP / part).rglob("*.[ch]"))


class Includes(unittest.TestCase):
    def test_go_only_downward(self):
        layers, found = Layers(), list(sources())
        self.assertIn(Path("segfs/log/log.c"), found)
        faults = [fault for source in found
                  for fault in layers.faults(source, (TOP / source).read_text())]
        self.assertFalse(faults, "see Layers in docs/design.md:\n" + "\n".join(faults))

    def test_breaches_are_noticed(self):
        layers = Layers()
        for source, header, fault in [
                ("segfs/log/log.c", '"segfs/index/index.h"', "not below"),
                ("segfs/log/log.c", '"../index/index.h"', "not below"),
                ("segfs/check/check.c", "<tools/cli.h>", "not below"),
                ("segfs/segfs.h", '"segfs/base/util.h"', "not below"),
                ("tools/main.c", '"tests/support/rng.h"', "not below"),
                ("snapshot/diff.c", '"segfs/fs/fs.h"', "not public"),
                ("segfs/paths/names.c", '"segfs/fs/fs.h"', "not public"),
                ("segfs/new/new.c", "<errno.h>", "no layer")]:
            with self.subTest(source=source, header=header):
                self.assertIn(fault, "".join(layers.faults(Path(source), f"#include {header}\n")))
