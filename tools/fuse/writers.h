/*
 * The files that are open for writing, and so may have pages in the kernel's writeback cache.
 * Every function takes the table's lock, and calls nothing while it holds it.
 */
#ifndef TOOLS_FUSE_WRITERS_H
#define TOOLS_FUSE_WRITERS_H

#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct writers {
	pthread_mutex_t lock;
	void *tree;
	size_t count;
};

/* Those who must each hear, once, that a write which had returned was then refused. */
enum writers_listener {
	WRITERS_NEXT_WRITE,
	WRITERS_NEXT_SYNC,
	WRITERS_LISTENERS,
};

void writers_init(struct writers *writers);
void writers_destroy(struct writers *writers);

/* Count the handles of a node. */
int writers_open(struct writers *writers, uint64_t id);
void writers_close(struct writers *writers, uint64_t id);

uint64_t writers_count(struct writers *writers, uint64_t id);

static inline bool writers_has(struct writers *writers, uint64_t id)
{
	return writers_count(writers, id) > 0;
}

/*
 * Notes a close(2), and tells whether any since the last open came from a process that had opened
 * the file.
 */
bool writers_note_close(struct writers *writers, uint64_t id, bool by_opener);

/* Gives the node ids in an array for the caller to free. */
int writers_list(struct writers *writers, uint64_t **ids, size_t *count);

/* Keeps a negative errno for each listener, until it is taken or the last handle closes. */
void writers_set_error(struct writers *writers, uint64_t id, int rc);
int writers_take_error(struct writers *writers, uint64_t id, enum writers_listener listener);

/* How many errors have been set while the node has had handles, and the last of them. */
uint64_t writers_count_errors(struct writers *writers, uint64_t id, int *last);

#endif
