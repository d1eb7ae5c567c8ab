/* What a filesystem records about itself, outside the tree of files. */
#ifndef SEGFS_OBJECT_SETTINGS_H
#define SEGFS_OBJECT_SETTINGS_H

#include "segfs/object/change.h"

/*
 * Each is a record with no data, whose span is the value. The hash seed is made
 * with the filesystem, so its create TID is the first TID.
 */
enum {
	SHARED_HASH_SEED = 1,
	SHARED_LOSSES,     /* some object has a loss record */
	SHARED_TRANSIENTS, /* some inode has been set to keep no history */
};
enum {
	LOCAL_CODEC = 1,
	LOCAL_ROLLBACK, /* to this TID; it lives while the rollback is unfinished */
	LOCAL_KEEP_ALL,
	LOCAL_KEEP_HOURLY,
	LOCAL_KEEP_DAILY,
	LOCAL_STRICT,
	LOCAL_SQUEEZED,
	LOCAL_CLOCK_SEEN, /* these two: see repack/retention.c */
	LOCAL_CLOCK_TRUSTED,
	LOCAL_PURGING,        /* 1 until a purge has erased what it destroyed */
	LOCAL_REWRITE_BEFORE, /* these three: see repack/resume.h */
	LOCAL_REWRITE_CODEC,
	LOCAL_LEAVING,
	LOCAL_COMPOUND, /* these three: see repack/compound.h */
	LOCAL_UNDONE_TID,
	LOCAL_UNDONE_SERIAL,
	LOCAL_REPLICA = 32, /* see replica.h */
	LOCAL_FOLLOW_DELETIONS,
	LOCAL_SYNC_MS,
	LOCAL_NOTES = 256, /* and the 255 after it */
};

struct record settings_seed(const struct engine *engine);

/* Adds the system objects, with the engine's settings, to the first transaction. */
int settings_create(struct op *op);
/* Sets the engine's. */
int settings_load(struct op *op);

/* A local setting. One that has no record leaves *value as it is. */
int setting_get(struct op *op, uint64_t key, uint64_t *value);
/* Adds it to the transaction, if it differs. */
int setting_put(struct op *op, uint64_t key, uint64_t value);

/* A purge record. One with no data hides its inode from every TID below its span. */
struct purge {
	uint64_t ino;
	uint64_t told;        /* the span: the master has given up all before this */
	uint64_t from, until; /* the TIDs that it hides here; a slave may spare the rest */
};

struct purge purge_decode(const struct entry *entry);
/* Ends a transaction with it, or if `told` is 0 with its deletion. Then it takes effect. */
int purge_store(struct op *op, const struct purge *purge);

#endif
