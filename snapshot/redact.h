/* What `purge` and `nohistory` apply to. Neither takes account of the viewer. */
#ifndef SNAPSHOT_REDACT_H
#define SNAPSHOT_REDACT_H

#include "snapshot/trail.h"

struct purge_list {
	VEC(struct segfs_link) links; /* for segfs_purge(); a directory precedes what it held */
	struct trail trail;
	uint64_t inodes;
	uint64_t present; /* of those, how many still have a name, and are no directories */
	uint64_t open;    /* how many have none, but are still held */
};

/*
 * Finds every inode that has been at the path or under it: those of its trail, and those that had
 * the name in one of its directories before that came to lie here. Free the list even after a
 * failure.
 */
int purge_list_find(const struct query *query, const char *path, struct purge_list *list);
void purge_list_free(struct purge_list *list);

struct switch_result {
	uint64_t changed;
	uint64_t skipped; /* for having too many names */
};

/* segfs_set_no_history() on an inode and all that is under it now. It can be run again. */
int no_history_set_tree(const struct query *query, uint64_t ino, bool no_history,
                        struct switch_result *result);

#endif
