/*
 * Healing: a damaged volume asks a replica, its master or a slave, for what it has lost.
 *
 * To a transport, queries and answers are opaque: each query gets one answer, and neither
 * is longer than SEGFS_HEAL_MAX. They carry their own version, and each side checks all
 * that it is given. The answering side keeps nothing between two queries.
 */
#ifndef SEGFS_HEAL_H
#define SEGFS_HEAL_H

#include "segfs/mirror.h"

#define SEGFS_HEAL_MAX (SEGFS_FRAME_MAX - SEGFS_FRAME_HEADER)

/*
 * Answers one query, changing nothing; `fs` may be a reader. `room` must be at least
 * SEGFS_HEAL_MAX. Returns the answer's length. A query that makes no sense, or is about
 * another filesystem, gets an answer that says so: only -ENOMEM and -EINVAL are failures.
 */
ssize_t segfs_heal_answer(struct segfs *fs, const void *query, size_t length, void *answer,
                          size_t room);

struct segfs_replica {
	void *context;
	/* Has segfs_heal_answer() called there. Returns the length, or a negative errno. */
	ssize_t (*ask)(void *context, const void *query, size_t length, void *answer, size_t room);
};

struct segfs_heal_result {
	uint64_t records, bytes; /* whose data is whole again */
	uint64_t segments;       /* that were repacked, or whose headers were restored */
	uint64_t unavailable;    /* records of which the replica has no good copy */
	bool repaired;           /* by segfs_heal_volume(), which made the index anew */
};

/*
 * Heals a volume that is open for writing, and may be in use. Durable when it returns.
 * Returns 0 if it got to the end, whatever is left: segfs_check() tells what is. Fails with
 * -ENOLINK if `ask` does, -EXDEV if the replica is another filesystem, and -ENOSPC if there
 * was room for only some of the work. `progress` may be NULL.
 */
int segfs_heal(struct segfs *fs, const struct segfs_replica *replica,
               const struct segfs_progress *progress, struct segfs_heal_result *result,
               struct segfs_error *err);

/*
 * The same for a volume that is not in use, and need not mount. If the index or the log is
 * damaged too it is repaired as by segfs_check(), but the replica is asked before anything
 * is given up. Of the options, `repair`, `rebuild_index` and `checksums_only` are ignored.
 */
int segfs_heal_volume(struct segfs_device *dev, const struct segfs_check_options *options,
                      const struct segfs_replica *replica, struct segfs_heal_result *result,
                      struct segfs_error *err);

#endif
