/*
 * The versions of a path, and the names gone from a directory. Both follow the path as trail.h
 * says, and leave out what was pruned and what the viewer could not have seen at the time.
 */
#ifndef SNAPSHOT_HISTORY_H
#define SNAPSHOT_HISTORY_H

#include "snapshot/trail.h"

enum event_kind {
	EVENT_CREATED,
	EVENT_MODIFIED,
	EVENT_REPLACED, /* by another inode, in one step */
	EVENT_RENAMED,  /* to here, from `other` */
	EVENT_CARRIED,  /* to here by a parent's rename; no new version */
	EVENT_RESTORED, /* by an undo */
	EVENT_DELETED,
	EVENT_MOVED,     /* away, to `other` */
	EVENT_UNTRACKED, /* it stopped keeping history */
};

struct event {
	enum event_kind kind;
	uint64_t time;
	/* The first and last kept TIDs that show the version. Both are the same for what is gone.
	 */
	uint64_t tid, last;
	uint64_t ino, begun; /* together they tell versions apart */
	uint64_t size;
	uint32_t mode;
	const char *path;
	const char *other; /* may be NULL */
};

struct history {
	VEC(struct event) events; /* oldest first */
	struct trail trail;
};

static inline bool event_is_version(const struct event *event)
{
	return event->kind != EVENT_DELETED && event->kind != EVENT_MOVED &&
	       event->kind != EVENT_UNTRACKED;
}

/*
 * A file's versions are its saves, and a directory's are the changes to its names and attributes.
 * For both calls, free the history even after a failure.
 */
int history_of_path(const struct query *query, const char *path, struct history *history);

/* An event for each name that is gone, whose `tid` is the last that still has it. */
int history_of_deleted(const struct query *query, const char *path, struct history *history);

void history_free(struct history *history);

#endif
