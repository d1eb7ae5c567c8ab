/* The devices that a process has a volume open by, and the requests that change them. */
#ifndef TOOLS_HOLDINGS_H
#define TOOLS_HOLDINGS_H

#include "tools/paths.h"

#include <pthread.h>
#include <stdatomic.h>

#define HOLDINGS_LOST "its lease has lapsed, and another writer has taken over; unmount it"

struct holdings {
	pthread_mutex_t changing; /* held for a whole request; guards the next two */
	struct segfs_device *list;
	struct segfs_device *devices[SEGFS_DEVICES_MAX]; /* in the order of `id` */

	pthread_mutex_t lock; /* is needed as well to change the rest, or alone to read it */
	struct volume_id id;
	char volume[PATH_MAX];
	atomic_bool shared; /* one of them is, or has been */

	/* Optional. Told of each change of `id`, with only `changing` held. */
	void (*changed)(void *context, const struct volume_id *id);
	void *context;
};

/* `list` is from volume_open_device(). It must last for as long as requests may change it. */
int holdings_init(struct holdings *holdings, struct segfs_device *list);
void holdings_describe(struct holdings *holdings, struct volume_id *id, char volume[PATH_MAX]);

/* As storage_confirm(), for a volume that is open for writing. */
int holdings_confirm(struct holdings *holdings);

struct call;

/* Serves VERB_GROW, VERB_ADD_DEVICE and VERB_REMOVE_DEVICE. */
int holdings_change(struct call *call);

#endif
