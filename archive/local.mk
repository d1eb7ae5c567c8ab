# Trees into and out of a volume, with no mount.
EXTRA_DIST += docs/archive.md
tools_segfs_SOURCES += \
	archive/acl.c archive/acl.h \
	archive/export.c archive/export.h \
	archive/import.c archive/import.h \
	archive/input.c archive/input.h \
	archive/job.c archive/job.h \
	archive/member.c archive/member.h \
	archive/pack.c archive/pack.h \
	archive/pax.c archive/pax.h \
	archive/plant.c archive/plant.h \
	archive/scan.c archive/scan.h \
	archive/supplement.c archive/supplement.h \
	archive/tour.c archive/tour.h \
	archive/unpack.c archive/unpack.h \
	tools/cmd/cat.c \
	tools/cmd/export.c \
	tools/cmd/import.c \
	tools/cmd/ls.c \
	tools/cmd/unmounted.c tools/cmd/unmounted.h
tools_segfs_LDADD += $(ARCHIVE_LIBS) $(ZLIB_LIBS)
