"""What the tests of history, views, undo and rollback share."""
import json
import shutil

from harness import Mounted


class HistoryCase(Mounted):
    def json(self, *args, **options):
        return json.loads(self.segfs(*args, "--json", **options))

    def tid(self):
        return self.segfs("sync", self.mnt)

    def at(self, when):
        return self.mnt / ".segfs/at" / when

    def events(self, path, **options):
        return [line["event"] for line in self.json("history", path, **options)]

    def texts(self, path):
        """Of each version that history lists."""
        return [(self.at(line["tid"]) / line["path"][1:]).read_text()
                for line in self.json("history", path) if line["size"] is not None]

    def share_program(self):
        """The build directory may be closed to other users."""
        self.program = shutil.copy(self.program, self.dir / "segfs")
