/*
 * The work that commands ask of a filesystem. The same code serves a request in a mount's daemon,
 * and in the command's own process when nothing is mounted. Nothing here prints.
 *
 * To add one: give it a verb here and a line in the table in request.c.
 */
#ifndef TOOLS_REQUEST_H
#define TOOLS_REQUEST_H

#include "snapshot/access.h"
#include "snapshot/when.h"
#include "tools/holdings.h"
#include "tools/settings.h"

#include <limits.h>

#define REQUEST_ON_SLAVE                                                                           \
	"it is a slave, and read-only; do this on its master, or run 'segfs replicate promote'"

/* What each takes, and the rows that it gives. */
enum verb {
	VERB_HISTORY,         /* text: a path; a row for each struct event */
	VERB_DELETED,         /* likewise */
	VERB_UNDO_SOURCE,     /* text, when[0]; one row, whose `size` is left_out */
	VERB_DIFF,            /* text, when[0], when[1]; a row for each struct difference */
	VERB_ROLLBACK,        /* when[0]; a row for each enum rollback_row */
	VERB_SNAPSHOT_CREATE, /* text: a name, when[0]; one row */
	VERB_SNAPSHOT_DELETE, /* text */
	/* A row for each, oldest first: `time` is when it was named, `size` what it alone keeps. */
	VERB_SNAPSHOT_LIST,
	VERB_CONFIG_GET, /* a row for each enum setting, whose `size` is the value */
	VERB_CONFIG_SET, /* settings; likewise */
	VERB_REFRESH,    /* has a read-only mount take notice of a purge */
	/* The rest give a row for each enum figure (space.h) that they have. */
	VERB_PRUNE,      /* REQUEST_ALL, or when[1] and perhaps when[0], or nothing */
	VERB_PRUNE_PLAN, /* likewise, but changes nothing */
	VERB_REPACK,     /* REQUEST_ALL, REQUEST_RECOMPRESS with codec, time_limit */
	VERB_NO_HISTORY, /* text, REQUEST_OFF */
	VERB_PURGE,      /* text */
	VERB_PURGE_PLAN, /* text; also a row with a path for each former name */
	/* These give no rows. text: the absolute path of `device` */
	VERB_GROW, /* size; text may be empty if there is one device */
	VERB_ADD_DEVICE,
	VERB_REMOVE_DEVICE,
	VERBS,
};

enum rollback_row {
	ROLLBACK_TARGET,
	ROLLBACK_BEFORE,
	ROLLBACK_AFTER,
	ROLLBACK_ROWS,
};

enum {
	REQUEST_ALL = 1 << 0,
	REQUEST_RECOMPRESS = 1 << 1,
	REQUEST_OFF = 1 << 2,
};

/* It comes from another process: request_run() trusts nothing in it. */
struct request {
	uint64_t verb;
	uint64_t flags, codec;
	uint64_t time_limit; /* in nanoseconds; or 0 */
	struct setting_changes settings;
	uint64_t size;
	struct device_id device;
	struct when when[2];
	char text[PATH_MAX];
};

/* Its strings are shorter than PATH_MAX, and last only for the call that passes it. */
struct row {
	uint32_t kind, mode;
	uint64_t tid, time, size;
	const char *path, *other; /* either may be NULL */
};

typedef int row_taker(void *context, const struct row *row);

/* The surroundings of one request. */
struct service {
	struct segfs *fs;
	uint64_t at; /* the present: SEGFS_NOW, or the TID of a mount of the past */
	bool writable;
	bool past_hidden; /* from all but administrators */
	/* NULL for an administrator: root, the mount's owner, or whoever opened the volume. */
	const struct viewer *viewer;
	struct holdings *holdings; /* if it is writable */

	void *context;
	row_taker *emit;
	/* As progress_step(). `stage` is a constant. */
	bool (*progress)(void *context, const char *stage, uint64_t done, uint64_t total);

	/* The rest is NULL without a mount. */
	void *mount;
	/* Takes in the writes that the kernel has cached. With `strict`, fails if one was lost. */
	int (*fetch)(void *mount, bool strict);
	/*
	 * segfs_rollback() with the kernel told. It sets tids[ROLLBACK_AFTER] only if that took
	 * place, or for -EBUSY.
	 */
	int (*rollback)(void *mount, uint64_t tids[ROLLBACK_ROWS]);
	/* Has the kernel forget the past views that nobody is using, which unpins them. */
	void (*drop_views)(void *mount);
	/* Has it forget all that it has read of the past, even through files that are open. */
	int (*forget_past)(void *mount);
};

/* Whether the verb needs the volume open for writing. */
bool request_writes(const struct request *request);

/* Whether the verb needs the kernel's cached writes. */
bool request_fetches(const struct request *request);

/* May leave `err` empty when the errno says it all. */
int request_run(const struct service *service, const struct request *request,
                struct segfs_error *err);

#endif
