# The Ceph back end: a module that the command loads for a rados:// name.
EXTRA_DIST += docs/ceph.md tests/ceph

# These are in the command with or without the module.
tools_segfs_SOURCES += segfs/device/backend.h tools/storage.c tools/storage.h \
	tools/fuse/watcher.c tools/fuse/watcher.h

if WITH_CEPH

noinst_LTLIBRARIES += rados/libbackend.la
rados_libbackend_la_SOURCES = \
	rados/ahead.c rados/ahead.h \
	rados/cluster.c rados/cluster.h \
	rados/device.c rados/device.h \
	rados/holders.c rados/holders.h \
	rados/lease.c rados/lease.h \
	rados/locker.c rados/locker.h \
	rados/objects.c rados/objects.h \
	rados/outbox.c rados/outbox.h \
	rados/ranges.c rados/ranges.h
rados_libbackend_la_LIBADD = $(RADOS_LIBS) $(JANSSON_LIBS) -lpthread

pkglib_LTLIBRARIES = rados/rados.la
rados_rados_la_SOURCES = segfs/base/util.c
rados_rados_la_LIBADD = rados/libbackend.la
rados_rados_la_LDFLAGS = -module -avoid-version -shared -export-symbols-regex '^segfs_backend$$'

if HAVE_CUNIT
check_PROGRAMS += tests/segfs-model-ceph
tests_segfs_model_ceph_SOURCES = tests/sim/model_main.c tests/sim/on_ceph.c
tests_segfs_model_ceph_LDFLAGS = -Wl,--wrap=memdev_open
tests_segfs_model_ceph_LDADD = rados/libbackend.la $(SIM_LIBS)
endif

endif
