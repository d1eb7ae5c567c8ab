/*
 * Feeds what the log holds into the index. Called with the engine lock held, which
 * is dropped for I/O.
 */
#ifndef SEGFS_INDEX_REPLAY_H
#define SEGFS_INDEX_REPLAY_H

#include "segfs/index/index.h"
#include "segfs/log/recover.h"
#include "segfs/segment/fetch.h"

struct replay {
	struct index *index;
	bool writable;     /* nodes may be spilled */
	bool from_scratch; /* no checkpoint depends on the index segments */
	struct txn txn;
	struct fetch fetch; /* the small data of the commit that is being replayed */
};

/* A record whose data is damaged is indexed all the same, so that reading it fails. */
int replay_record(struct replay *replay, const struct record *record);
int replay_deletion(struct replay *replay, const struct deletion *deletion);
int replay_tail(struct replay *replay, const struct tail *tail);
void replay_end(struct replay *replay);

#endif
