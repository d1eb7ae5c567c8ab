/*
 * Gets space back, in two steps. Pruning gives up TIDs, and takes the records that
 * only those saw out of the index. Repacking copies what the index still has out of
 * some segments, and frees them.
 *
 * All of it is done by a `struct tidy`, of which an engine has one at a time. The
 * engine lock is held on entry and dropped often. Nothing here gives RETRY.
 */
#ifndef SEGFS_REPACK_CLEANER_H
#define SEGFS_REPACK_CLEANER_H

#include "segfs/object/change.h"

/* Records that are apt to die together go to the same segments. */
enum stream_name {
	STREAM_LIVE,
	STREAM_HISTORY,
	STREAM_LASTING, /* live, and repacked before */
	STREAM_COUNT,
};

/* A packed segment that is being filled. A mount starts with none. */
struct stream {
	struct position at; /* serial 0 if there is none */
	struct coverage carried;
};

/* What is remembered from one job to the next. All zeros but for the engine to start. */
struct cleaner {
	struct engine *engine;
	bool stopping; /* jobs give -ECANCELED */
	struct stream streams[STREAM_COUNT];
	struct map stuck; /* the serials of segments that cannot be read whole */

	/* shadow.c */
	struct map slack;     /* serial to the bytes in its counts that no kept TID needs */
	bool measured;        /* since the last pruning */
	bool gone_measured;   /* that took in the masters of objects that are gone */
	bool overlap_free;    /* no extent was partly hidden, */
	uint64_t shadowed_at; /* when engine->shadowed was this */

	/* squeeze.c */
	uint64_t squeezed_at; /* the log's total_bytes then */
	uint64_t user_changes,
		users_tid; /* the engine's count then, and the TID that goes with it */

	/* retention.c */
	uint64_t clock_seen, clock_trusted;

	/* compound.c */
	bool cleared_up; /* nothing is left of the compounds that were undone before opening */
};

void cleaner_destroy(struct cleaner *cleaner);

struct tidy {
	struct cleaner *cleaner;
	struct engine *engine;
	struct op op;
	const struct segfs_progress *progress; /* may be NULL */
	const char *stage;
	uint64_t done, total, steps;
};

/* Waits for its turn. */
void tidy_begin(struct tidy *tidy, struct cleaner *cleaner, const struct segfs_progress *progress);
int tidy_end(struct tidy *tidy, int rc);
void tidy_stage(struct tidy *tidy, const char *stage, uint64_t total);

/*
 * Call it between records. Now and then it lets others have the lock, writes out the
 * index if need be, and reports progress. 0, or -ECANCELED if the job should stop.
 */
int tidy_step(struct tidy *tidy);

#endif
