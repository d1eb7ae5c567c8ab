/*
 * Keeps a read-only mount from holding up the writer's repacking.
 *
 * 1. The mount pins its TID and no segments, so a read can find that its bytes have moved. That
 *    gives EIO; dispatch.c then has the volume opened again, and repeats the request.
 * 2. adapter->fs is replaced with `lock` held and, inside that, the gate. Either keeps it in place.
 * 3. A job opens the volume for itself, as a command would.
 * 4. On shared storage a mount of the present *follows* it, by opening the volume again and again.
 *    The rest is as for a slave's mount. It keeps no segment even while it opens, if that works:
 *    many such mounts would leave the writer no moment in which to free one.
 */
#ifndef TOOLS_FUSE_READER_H
#define TOOLS_FUSE_READER_H

#include "tools/volume.h"

#include <pthread.h>

struct adapter;

struct reader {
	struct volume *volume; /* NULL on a mount that never opens it again */
	const char *path;
	struct segfs_options options;
	struct segfs_info first;
	bool of_present, follows; /* never both */
	pthread_mutex_t lock;
	_Atomic uint64_t renewals;
	bool overtaken; /* the volume, as it is open now, has later TIDs than the mount shows */
};

/*
 * Swaps the volume, which is open as `options` say, for one that pins only `at`. That is
 * SEGFS_NOW afterwards only if it follows. Reports.
 */
int reader_start(struct reader *reader, struct volume *volume, const char *path,
                 const struct segfs_options *options, uint64_t *at);

/*
 * Opens the volume again, unless that has been done since the count was `renewals`. Returns 1 if a
 * read may now go better, and 0 if nothing has moved. Call it outside the gate. Reports.
 */
int reader_renew(struct adapter *adapter, uint64_t renewals);

/* For a mount that follows. As slave_advance(), to the newest TID, which it gives. */
int reader_advance(struct adapter *adapter, uint64_t *tid);
/* As storage_stamp(). */
int reader_stamp(struct reader *reader, uint64_t *stamp);
/* Whether this thread is making an attempt to open the volume, which may fail without harm. */
bool reader_is_trying(void);

/* For a job: a handle that nothing moves under. Reports. */
int reader_open_steady(const struct reader *reader, struct volume *volume);

#endif
