#include "tools/fuse/writers.h"

#include <errno.h>
#include <search.h>
#include <stdlib.h>

struct writer {
	uint64_t id;
	uint64_t handles;
	bool opener_closed;
	uint64_t error_count;
	int last_error, errors[WRITERS_LISTENERS];
};

static int compare(const void *a, const void *b)
{
	uint64_t x = ((const struct writer *)a)->id, y = ((const struct writer *)b)->id;

	return (x > y) - (x < y);
}

static struct writer *find(struct writers *writers, uint64_t id)
{
	const struct writer key = {.id = id};
	struct writer **slot = tfind(&key, &writers->tree, compare);

	return slot ? *slot : NULL;
}

static struct writer *insert(struct writers *writers, uint64_t id)
{
	struct writer *writer = calloc(1, sizeof(*writer));

	if (!writer)
		return NULL;
	writer->id = id;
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

int writers_open(struct writers *writers, uint64_t id)
{
	struct writer *writer;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, id);
	if (!writer)
		writer = insert(writers, id);
	if (writer) {
		writer->handles++;
		writer->opener_closed = false;
	}
	pthread_mutex_unlock(&writers->lock);
	return writer ? 0 : -ENOMEM;
}

void writers_close(struct writers *writers, uint64_t id)
{
	struct writer *writer;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, id);
	if (writer && !--writer->handles) {
		tdelete(writer, &writers->tree, compare);
		writers->count--;
		free(writer);
	}
	pthread_mutex_unlock(&writers->lock);
}

uint64_t writers_count(struct writers *writers, uint64_t id)
{
	const struct writer *writer;
	uint64_t handles;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, id);
	handles = writer ? writer->handles : 0;
	pthread_mutex_unlock(&writers->lock);
	return handles;
}

bool writers_note_close(struct writers *writers, uint64_t id, bool by_opener)
{
	struct writer *writer;
	bool closed = true;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, id);
	if (writer) {
		writer->opener_closed |= by_opener;
		closed = writer->opener_closed;
	}
	pthread_mutex_unlock(&writers->lock);
	return closed;
}

static void collect(const void *node, VISIT visit, void *context)
{
	uint64_t **next = context;

	if (visit == postorder || visit == leaf)
		*(*next)++ = (*(struct writer *const *)node)->id;
}

int writers_list(struct writers *writers, uint64_t **ids, size_t *count)
{
	uint64_t *next;

	pthread_mutex_lock(&writers->lock);
	*ids = next = calloc(writers->count + 1, sizeof(*next));
	*count = next ? writers->count : 0;
	if (next)
		twalk_r(writers->tree, collect, &next);
	pthread_mutex_unlock(&writers->lock);
	return *ids ? 0 : -ENOMEM;
}

void writers_set_error(struct writers *writers, uint64_t id, int rc)
{
	struct writer *writer;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, id);
	for (int i = 0; writer && i < WRITERS_LISTENERS; i++)
		writer->errors[i] = rc;
	if (writer) {
		writer->error_count++;
		writer->last_error = rc;
	}
	pthread_mutex_unlock(&writers->lock);
}

int writers_take_error(struct writers *writers, uint64_t id, enum writers_listener listener)
{
	struct writer *writer;
	int rc = 0;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, id);
	if (writer) {
		rc = writer->errors[listener];
		writer->errors[listener] = 0;
	}
	pthread_mutex_unlock(&writers->lock);
	return rc;
}

uint64_t writers_count_errors(struct writers *writers, uint64_t id, int *last)
{
	const struct writer *writer;
	uint64_t count;

	pthread_mutex_lock(&writers->lock);
	writer = find(writers, id);
	count = writer ? writer->error_count : 0;
	*last = writer ? writer->last_error : 0;
	pthread_mutex_unlock(&writers->lock);
	return count;
}
