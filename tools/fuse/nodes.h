/*
 * The nodes that the kernel knows, and how often it has looked each up.
 *
 * 1. A live node's id is its inode number, unless a retired node still has that. The root's is 1.
 *    Every other id has bit 63 set, and is never used twice.
 * 2. A view is one name that leads into the past. It has nodes of its own, since the kernel allows
 *    a directory only one path. Its TID is pinned while it has any.
 * 3. A rollback retires the nodes that the kernel cannot be made to see afresh. They go on showing
 *    the pinned TID from before it. A slave's mount retires those that have been deleted.
 *
 * Every function takes the table's lock, and inside that only the engine's.
 */
#ifndef TOOLS_FUSE_NODES_H
#define TOOLS_FUSE_NODES_H

#include "segfs/base/counts.h"
#include "segfs/segfs.h"

#include <pthread.h>
#include <stdatomic.h>

#define NODE_MADE_UP (UINT64_C(1) << 63)
/* .segfs, .segfs/at and .segfs/snapshots */
#define NODE_TOP (NODE_MADE_UP | 1)
#define NODE_AT (NODE_MADE_UP | 2)
#define NODE_SNAPSHOTS (NODE_MADE_UP | 3)

enum node_kind {
	NODE_LIVE,
	NODE_RETIRED,
	NODE_PAST,
	NODE_VIRTUAL,
};

/* A copy of what the table says. Its view lasts for as long as the kernel knows the node. */
struct node {
	enum node_kind kind;
	uint64_t id, ino, at;
	struct view *view; /* of a past node */
};

struct view_name {
	uint64_t parent; /* a node id */
	char name[SEGFS_NAME_MAX + 1];
};

struct nodes {
	struct segfs *fs;
	uint64_t at; /* of live nodes */
	pthread_mutex_t lock;
	pthread_cond_t view_added;
	struct counts plain;  /* the lookups of live nodes of which there is no more to know */
	struct counts opened; /* a set of ids */
	void *by_id, *by_inode, *views_by_name;
	struct view *views;
	uint64_t last_id, view_count;
	_Atomic uint64_t retired;
};

void nodes_init(struct nodes *nodes, struct segfs *fs, uint64_t at);
void nodes_destroy(struct nodes *nodes);

/* -ESTALE for a made-up id that has been forgotten, as a file handle may have. */
int nodes_get(struct nodes *nodes, uint64_t id, struct node *node);

/* Counts one lookup of an inode in a view, or with NULL in the present. */
int nodes_enter(struct nodes *nodes, struct view *view, uint64_t ino, struct node *node);

/*
 * As nodes_enter(), for a directory that may have been moved behind the kernel's back. If the
 * kernel has `parent` beneath it, that would give ELOOP, so it gets another node.
 */
int nodes_enter_directory(struct nodes *nodes, uint64_t parent, uint64_t ino, struct node *node);

/* As nodes_enter(), for the inode that a name leads to at `at`. */
int nodes_enter_view(struct nodes *nodes, const struct view_name *name, uint64_t at, uint64_t ino,
                     struct node *node);

/* Returns the inode whose holds the lookups were, or 0. */
uint64_t nodes_forget(struct nodes *nodes, uint64_t id, uint64_t lookups);

/* The id of an inode's live node; 0 if the kernel knows none. */
uint64_t nodes_find_live(struct nodes *nodes, uint64_t ino);

/* From now on the inode gets a new node. With an `at` of 0, the old one shows nothing. */
int nodes_retire(struct nodes *nodes, uint64_t id, uint64_t at);

/* 1 if the node has not been opened since the kernel came to know it. */
int nodes_note_open(struct nodes *nodes, uint64_t id);

/* These three are for a slave's mount. */
int nodes_count_open(struct nodes *nodes, uint64_t id, bool opened);
bool nodes_is_open(struct nodes *nodes, uint64_t id);
/* Unpins a retired node, which then shows nothing. False if it is open, and so stays. */
bool nodes_let_go(struct nodes *nodes, uint64_t id);

/* The TID of the view with this name, if that has been used within the last second; or 0. */
uint64_t nodes_busy_view(struct nodes *nodes, const struct view_name *name);

/*
 * Gives the names of the views that have lain idle, or of all, in an array for the caller to free.
 * A view that outlives this is given ever less often.
 */
size_t nodes_idle_views(struct nodes *nodes, bool all, struct view_name **names);

uint64_t nodes_count_views(struct nodes *nodes);

/* Sleeps until there is a view, or until *stop is set and nodes_wake() called. */
void nodes_await_view(struct nodes *nodes, const atomic_bool *stop);
void nodes_wake(struct nodes *nodes);

/* Gives the ids of the nodes that are not live, or of all, in an array for the caller to free. */
int nodes_list(struct nodes *nodes, bool all, uint64_t **ids, size_t *count);

/* Pins what the nodes show in `fs`, which replaces a reader that is about to be closed. */
void nodes_move(struct nodes *nodes, struct segfs *fs);

#endif
