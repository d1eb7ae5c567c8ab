"""What the tests of ls, cat, import and export share."""
import io
import json
import subprocess
import tarfile

from harness import TIMEOUT, Case


def member(name, data=b"", **fields):
    info = tarfile.TarInfo(name)
    info.size = len(data)
    for key, value in fields.items():
        setattr(info, key, value)
    return info, data


def folder(name, **fields):
    return member(name, **{"type": tarfile.DIRTYPE, "mode": 0o755, **fields})


def symlink(name, target):
    return member(name, type=tarfile.SYMTYPE, linkname=target)


def link(name, target, data=b""):
    """Only in a pax archive can it have contents."""
    return member(name, data, type=tarfile.LNKTYPE, linkname=target,
                  pax_headers={"comment": "pax"} if data else {})


def tar_of(*members, **options):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w", **options) as archive:
        for info, data in members:
            archive.addfile(info, io.BytesIO(data))
    return out.getvalue()


class Archives(Case):
    def setUp(self):
        super().setUp()
        self.mkfs(size="64M")
        self.tar = self.dir / "in.tar"

    def raw(self, *args, **options):
        """The output of a command that must succeed, as bytes."""
        done = subprocess.run(args, capture_output=True, timeout=TIMEOUT, cwd=self.dir,
                              env=self.env, **options)
        self.assertEqual(done.returncode, 0, done.stderr)
        return done.stdout

    def put(self, data, *path):
        self.tar.write_bytes(data)
        return self.segfs("import", self.image, self.tar, *path)

    def export(self, *args):
        return self.raw(self.program, "export", self.image, *args)

    def exported(self, *args):
        return tarfile.open(fileobj=io.BytesIO(self.export(*args)))

    def cat(self, *args):
        return self.raw(self.program, "cat", self.image, *args)

    def ls(self, *args):
        return self.segfs("ls", self.image, *args).splitlines()

    def details(self, *args):
        return {item["path"]: item
                for item in json.loads(self.segfs("ls", "-R", "--json", self.image, *args))}
