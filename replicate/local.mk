noinst_LTLIBRARIES += libreplicate.la
libreplicate_la_SOURCES = \
	replicate/address.c replicate/address.h \
	replicate/client.c replicate/client.h \
	replicate/desk.c replicate/desk.h \
	replicate/dial.c replicate/dial.h \
	replicate/feed.c \
	replicate/follower.c replicate/follower.h \
	replicate/hub.c replicate/hub.h \
	replicate/intake.c replicate/intake.h \
	replicate/key.c replicate/key.h \
	replicate/link.c replicate/link.h \
	replicate/notes.c replicate/notes.h \
	replicate/pull.c replicate/pull.h \
	replicate/server.c replicate/server.h \
	replicate/session.h \
	replicate/status.c replicate/status.h \
	replicate/tls.c replicate/tls.h \
	replicate/tunnel.c replicate/tunnel.h \
	replicate/util.c replicate/util.h \
	replicate/wire.h
libreplicate_la_LIBADD = $(SSL_LIBS) $(CRYPTO_LIBS)
