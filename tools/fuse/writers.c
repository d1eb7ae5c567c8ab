#include "tools/fuse/writers.h"

#include <errno.h>
#include <search.h>
#include <stdlib.h>

struct writer {
	uint64_t ino;
	uint64_t handles;
	int errors[WRITERS_LISTENERS];
};

static int compare(const void *a, const void *b)
{
	uint64_t x = ((const struct writer *)a)->ino, y = ((const struct writer *)b)->ino;

	return (x > y) - (x < y);
}

static struct writer *find(struct writers *writers, uint64_t ino)
{
	const struct writer key = {.ino = ino};
	struct writer **slot = tfind(&key, &writers->tree, compare);

	return slot ? *slot : NULL;
}

static struct writer *insert(struct writers *writers, uint64_t ino)
{
	struct writer *writer = calloc(1, sizeof(*writer));

	if (!writer)
		return NULL;
	writer->ino = ino;
	if (!tsearch(writer, &writers->tree, compare)) {
		free(writer);
		return NULL;
	}
	writers->count++;
	return writer;
}

void writers_init(struct writers *writers)
{
	*writers = (struct writers){.lock = PTHREAD_MUTEX_INITIALIZER};
}

void writers_destroy(struct writers *writers)
{
	tdestroy(writers->tree, free);
	pthread_mutex_destroy(&writers->lock);
}

int writers_open(struct writers *writers, uint64_t ino)
{
	struct writer *writer;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, ino);
	if (!writer)
		writer = insert(writers, ino);
	if (writer)
		writer->handles++;
	pthread_mutex_unlock(&writers->lock);
	return writer ? 0 : -ENOMEM;
}

void writers_close(struct writers *writers, uint64_t ino)
{
	struct writer *writer;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, ino);
	if (writer && !--writer->handles) {
		tdelete(writer, &writers->tree, compare);
		writers->count--;
		free(writer);
	}
	pthread_mutex_unlock(&writers->lock);
}

bool writers_has(struct writers *writers, uint64_t ino)
{
	bool found;

	pthread_mutex_lock(&writers->lock);
	found = find(writers, ino) != NULL;
	pthread_mutex_unlock(&writers->lock);
	return found;
}

static void collect(const void *node, VISIT visit, void *context)
{
	uint64_t **next = context;

	if (visit == postorder || visit == leaf)
		*(*next)++ = (*(struct writer *const *)node)->ino;
}

int writers_list(struct writers *writers, uint64_t **inos, size_t *count)
{
	uint64_t *next;

	pthread_mutex_lock(&writers->lock);
	*inos = next = calloc(writers->count + 1, sizeof(*next));
	*count = next ? writers->count : 0;
	if (next)
		twalk_r(writers->tree, collect, &next);
	pthread_mutex_unlock(&writers->lock);
	return *inos ? 0 : -ENOMEM;
}

void writers_set_error(struct writers *writers, uint64_t ino, int rc)
{
	struct writer *writer;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, ino);
	for (int i = 0; writer && i < WRITERS_LISTENERS; i++)
		writer->errors[i] = rc;
	pthread_mutex_unlock(&writers->lock);
}

int writers_take_error(struct writers *writers, uint64_t ino, enum writers_listener listener)
{
	struct writer *writer;
	int rc = 0;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, ino);
	if (writer) {
		rc = writer->errors[listener];
		writer->errors[listener] = 0;
	}
	pthread_mutex_unlock(&writers->lock);
	return rc;
}
