# The piece store. The library knows only the public header; the rest is its command line.
EXTRA_DIST += docs/pieces.md

noinst_LTLIBRARIES += libpieces.la
libpieces_la_SOURCES = \
	pieces/filter.c pieces/filter.h \
	pieces/piece.c pieces/piece.h \
	pieces/slots.c pieces/slots.h \
	pieces/survey.c pieces/survey.h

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
