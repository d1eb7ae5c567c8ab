# The piece store. The library knows only the public header; the rest is its command line.
EXTRA_DIST += docs/pieces.md

noinst_LTLIBRARIES += libpieces.la
libpieces_la_SOURCES = \
	pieces/store/filter.c pieces/store/filter.h \
	pieces/store/piece.c pieces/store/piece.h \
	pieces/store/slots.c pieces/store/slots.h \
	pieces/store/survey.c pieces/store/survey.h

tools_segfs_SOURCES += \
	pieces/batch.c pieces/batch.h \
	pieces/command.c pieces/command.h \
	pieces/input.c pieces/input.h \
	pieces/order.c pieces/order.h
tools_segfs_LDADD += libpieces.la libengine.la

if HAVE_CUNIT
tests_segfs_unit_SOURCES += tests/unit/pieces.c tests/unit/pieces_index.c
tests_segfs_unit_LDADD += libpieces.la libengine.la
endif
