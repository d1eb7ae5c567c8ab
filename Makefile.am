ACLOCAL_AMFLAGS = -I build-aux/m4

# One non-recursive build. Each directory adds to these lists in its local.mk.
bin_PROGRAMS =
check_PROGRAMS =
check_LTLIBRARIES =
noinst_LTLIBRARIES =
dist_man_MANS =
CLEANFILES =
EXTRA_DIST = LICENSE README.md docs/design.md docs/format.md docs/recovery.md \
	docs/bench.svg docs/stream.md \
	docs/devices.md docs/history.md docs/performance.md docs/posix.md docs/space.md \
	docs/protocol.md docs/replication.md docs/library.md docs/install.md \
	tools/install-packages tools/packages.txt

AM_CPPFLAGS = -I$(top_srcdir) -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -D_TIME_BITS=64 \
	$(LZ4_CFLAGS) $(ZSTD_CFLAGS) $(ZLIB_CFLAGS) $(XXHASH_CFLAGS) $(FUSE_CFLAGS) $(BLKID_CFLAGS) \
	$(JANSSON_CFLAGS) $(CRYPTO_CFLAGS) $(SSL_CFLAGS) $(ARCHIVE_CFLAGS) $(CUNIT_CFLAGS)
AM_CFLAGS = -std=c11 -pthread -Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes \
	-Wmissing-prototypes -Wvla $(WERROR)

include segfs/local.mk

# The command and the tests link the engine whole: they use more than the public header.
noinst_LTLIBRARIES += libengine.la
libengine_la_SOURCES = $(ENGINE_SOURCES)
libengine_la_CFLAGS = $(AM_CFLAGS) -fvisibility=hidden
libengine_la_LIBADD = $(LZ4_LIBS) $(ZSTD_LIBS) $(XXHASH_LIBS) -lpthread

lib_LTLIBRARIES = libsegfs.la
libsegfs_la_SOURCES =
libsegfs_la_LIBADD = libengine.la
libsegfs_la_LDFLAGS = -version-info 1:0:0 -Wl,--version-script=$(srcdir)/segfs/segfs.map
EXTRA_libsegfs_la_DEPENDENCIES = segfs/segfs.map
EXTRA_DIST += segfs/segfs.map
include_HEADERS = segfs/segfs.h
pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA = segfs/segfs.pc

include snapshot/local.mk
include replicate/local.mk
include tools/local.mk
include system/local.mk
include tests/local.mk
include archive/local.mk
include pieces/local.mk
include rados/local.mk

# Lets a linter see the sources as the compiler does.
.PHONY: print-flags
print-flags:
	@echo -DHAVE_CONFIG_H -I$(abs_builddir) -I$(abs_top_srcdir) $(AM_CPPFLAGS) $(AM_CFLAGS)

# As root. BENCH holds arguments for tests/bench/run, such as BENCH='peers --work fsync -n 5'.
.PHONY: bench
bench: all
	python3 -B $(top_srcdir)/tests/bench/run tools/segfs $(BENCH)
