/*
 * Finds the end of the log. A commit counts if it follows its predecessor and
 * either a later commit says that it was durable or all its bytes check out. The
 * first that does not count ends the log, unless something later proves that it
 * had been durable: that is damage, and recovery refuses to roll it back.
 */
#ifndef SEGFS_LOG_RECOVER_H
#define SEGFS_LOG_RECOVER_H

#include "segfs/log/commit.h"

struct tail_commit {
	struct position before;
	uint32_t offset;
};

struct tail {
	VEC(struct tail_commit) commits; /* those accepted, in order */
	struct position end;
	uint32_t junk_end; /* records from end.records up to here were rejected */
};

/*
 * Reads on from `start`, writing nothing, and adds the segments that it passes to
 * the inventory. -EUCLEAN if the log is damaged. `live` says that a writer may be
 * appending meanwhile.
 */
int tail_find(struct volume *vol, const struct position *start, bool live, struct tail *tail);
void tail_free(struct tail *tail);

/* Erases the rejected records, and makes the accepted ones durable. */
int tail_seal(struct volume *vol, const struct tail *tail);

#endif
