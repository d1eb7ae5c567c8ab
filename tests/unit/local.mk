# A file in tests/unit is a suite; listing it here is all it takes to have it run.
tests_segfs_unit_SOURCES += tests/unit/acl.c
tests_segfs_unit_SOURCES += tests/unit/concurrent.c
tests_segfs_unit_SOURCES += tests/unit/cost.c
tests_segfs_unit_SOURCES += tests/unit/data.c
tests_segfs_unit_SOURCES += tests/unit/device.c
tests_segfs_unit_SOURCES += tests/unit/failure.c
tests_segfs_unit_SOURCES += tests/unit/full.c
tests_segfs_unit_SOURCES += tests/unit/holds.c
tests_segfs_unit_SOURCES += tests/unit/names.c
tests_segfs_unit_SOURCES += tests/unit/open.c
tests_segfs_unit_SOURCES += tests/unit/past.c
tests_segfs_unit_SOURCES += tests/unit/readdir.c
tests_segfs_unit_SOURCES += tests/unit/readers.c
tests_segfs_unit_SOURCES += tests/unit/rename.c
tests_segfs_unit_SOURCES += tests/unit/xattr.c
