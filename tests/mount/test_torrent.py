"""What a BitTorrent client does to a mount. tests/unit/torrent.c counts the device's requests."""
import contextlib
import mmap
import os
import random

from harness import KIB, MIB, Mounted, file_hash, noise

PIB = 1 << 50
CREATE = os.O_RDWR | os.O_CREAT


class Torrents(Mounted):
    def test_only_the_pieces_that_have_come_take_space(self):
        size, rng, pieces = 16 * MIB, random.Random(1), []
        for number in range(10):
            piece = 16 * KIB << number % 9
            offsets = rng.sample(range(0, size, piece), size // piece // 4)
            pieces += [(number, offset, piece) for offset in offsets]
        rng.shuffle(pieces)
        models = [bytearray(size) for _ in range(10)]
        with contextlib.ExitStack() as stack:
            fds = [stack.enter_context(self.opened(self.mnt / str(n), CREATE)) for n in range(10)]
            for fd in fds:
                os.posix_fallocate(fd, 0, size)
            for number, offset, piece in pieces:
                data = models[number][offset:offset + piece] = rng.randbytes(piece)
                self.assertEqual(os.pwrite(fds[number], data, offset), piece)
        self.remount()
        for number, model in enumerate(models):
            self.assert_bytes((self.mnt / str(number)).read_bytes(), model)
            # Stored zeros would count here, however well they had been compressed.
            self.assertEqual((self.mnt / str(number)).stat().st_blocks * 512, size // 4)
        self.assertLess(self.image.stat().st_blocks * 512, 10 * size // 4 * 1.1)

    def test_seeding_changes_no_access_time_and_no_byte_of_the_volume(self):
        data = noise(4 * MIB)
        self.file.write_bytes(data)
        # Even relatime would update one that is this old.
        os.utime(self.file, (1000, 2000))
        self.remount()
        tid, before = self.segfs("sync", self.mnt), file_hash(self.image)
        with self.opened(self.file, os.O_RDWR) as fd, mmap.mmap(fd, 0) as view:
            self.assert_bytes(os.pread(fd, MIB, MIB), data[MIB:2 * MIB])
            self.assert_bytes(view[:], data)
        self.assertEqual(self.segfs("sync", self.mnt), tid)
        self.assertEqual(file_hash(self.image), before)
        for _ in self.now_and_after_remount():
            self.assertEqual(self.file.stat().st_atime, 1000)

    def test_a_sparse_file_of_a_pebibyte(self):
        piece, places = 4 * MIB, (PIB // 4 + 16 * KIB, 0, PIB - 4 * MIB)
        with self.opened(self.file, CREATE) as fd:
            os.ftruncate(fd, PIB)
            for place in places:
                self.assertEqual(os.pwrite(fd, noise(piece, place), place), piece)
        for _ in self.now_and_after_remount():
            with self.opened(self.file, os.O_RDONLY) as fd:
                self.assertEqual(os.fstat(fd).st_size, PIB)
                self.assert_bytes(os.pread(fd, MIB, PIB // 2), bytes(MIB))
                end = 0
                for place in sorted(places):
                    self.assertEqual(os.lseek(fd, end, os.SEEK_DATA), place)
                    end = os.lseek(fd, place, os.SEEK_HOLE)
                    self.assertEqual(end, place + piece)
                    self.assert_bytes(os.pread(fd, piece, place), noise(piece, place))
        self.assertEqual(self.file.stat().st_blocks * 512, len(places) * piece)
        self.file.unlink()
        self.segfs("undo", self.file)
        self.assertEqual(self.file.stat().st_size, PIB)
        with self.opened(self.file, os.O_RDONLY) as fd:
            self.assert_bytes(os.pread(fd, piece, PIB - piece), noise(piece, PIB - piece))
        self.umount()
        self.segfs("repack", "--all", self.image)
        self.assert_clean()
