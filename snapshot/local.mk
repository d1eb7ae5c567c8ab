noinst_LTLIBRARIES += libsnapshot.la
libsnapshot_la_SOURCES = \
	snapshot/access.c snapshot/access.h \
	snapshot/clock.c snapshot/clock.h \
	snapshot/compare.c snapshot/compare.h \
	snapshot/copy.c snapshot/copy.h \
	snapshot/diff.c snapshot/diff.h \
	snapshot/history.c snapshot/history.h \
	snapshot/path.c snapshot/path.h \
	snapshot/redact.c snapshot/redact.h \
	snapshot/restore.c snapshot/restore.h \
	snapshot/trail.c snapshot/trail.h \
	snapshot/undo.c snapshot/undo.h \
	snapshot/util.c snapshot/util.h \
	snapshot/when.c snapshot/when.h \
	snapshot/query.h snapshot/view.h
