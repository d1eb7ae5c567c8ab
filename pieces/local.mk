# The piece store.
if HAVE_CUNIT
tests_segfs_unit_SOURCES += tests/unit/pieces_index.c
endif
