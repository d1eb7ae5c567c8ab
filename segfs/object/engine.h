/*
 * One open filesystem, and the one lock that guards it. The lock is never held
 * across device I/O or compression.
 */
#ifndef SEGFS_OBJECT_ENGINE_H
#define SEGFS_OBJECT_ENGINE_H

#include "segfs/base/counts.h"
#include "segfs/object/gaps.h"
#include "segfs/object/keys.h"

/* A slave's state, as replica.h stores it. All zeros on a master. */
struct replica {
	bool slave;
	uint64_t shown; /* its cursor: the newest whole TID */
	uint64_t high;  /* it has nothing of the tree from a later TID */
	/* The keys below `staged` have been received up to this TID. */
	uint64_t staged_tid;
	struct key staged;
	bool incomplete; /* the present may lack files without history, and purged ones */
	bool refill;     /* those have to be sent again from the beginning */
	bool rewinding;  /* all after `shown` is being discarded */
};

/* A sender that is at work. Until it has passed them, deletions are not backdated. */
struct watch {
	LIST_ENTRY(watch) link;
	uint64_t since, to;
	bool stale; /* the volume has been rewound under it */
};

/* The caller's transaction, of many calls; see repack/compound.h. */
struct compound {
	bool unfinished; /* engine->pending is its first TID */
	bool open;       /* and this thread is at work on it: */
	pthread_t owner;
	unsigned barred; /* by this many jobs, none may begin */
};

struct engine {
	struct volume vol;
	pthread_mutex_t lock;
	struct log log;
	struct index index;
	struct txn txn; /* being planned, by whoever holds the lock */
	bool read_only;
	atomic_int codec;

	uint64_t first_tid;
	gap_list gaps;
	struct map purged;   /* inode to the first TID that sees it */
	struct map spared;   /* on a slave: inode to the first TID that its purge hides, if not 0 */
	uint64_t purged_tid; /* the latest TID in `purged` */
	_Atomic uint64_t erasures; /* counted without the lock, before a record's data is erased */
	bool has_losses;
	bool has_transients; /* some inode has been set to keep no history */
	struct segfs_retention retention;
	uint64_t squeezed; /* the newest TID that was pruned for want of space */
	uint64_t snapshot_changes;
	uint64_t user_changes; /* counts the transactions, but for those of tidying */
	uint64_t shadowed;     /* counts the writes that have hidden part of an extent */
	LIST_HEAD(, op) ops;   /* that are under way */

	struct replica replica;
	bool following; /* it is, or is about to become, a slave */
	bool follow_deletions;
	bool epoch_begun; /* since opening */
	bool has_receiver;
	uint32_t sync_ms;
	LIST_HEAD(, watch) watches;
	uint64_t erased_tid;  /* no deletion after this has been backdated */
	uint64_t settled_tid; /* all up to this that should be, have been */
	uint64_t durable_tid;
	uint64_t snapshot_tid;                          /* of the last change to snapshots */
	uint64_t epoch_changes, purge_changes, rewinds; /* counts, for streams */

	struct counts holds; /* by inode */
	struct map claimed;  /* the files whose contents one operation has to itself */
	struct map pinned;   /* TID to how many views need it */
	pthread_cond_t unclaimed;

	/*
	 * A rollback or a compound: its first TID, from which on all stays out of sight until
	 * it is whole; or 0. No other operation makes changes while one is `sole`.
	 */
	uint64_t pending;
	const struct op *sole;
	struct compound compound;
	bool gaps_busy; /* they are being recorded, and must not be added to */

	/*
	 * If set, gets some space back when a change would be refused, dropping the lock.
	 * Gives 0 if there may be more now, and -ENOSPC if there is no more to get.
	 */
	int (*reclaim)(struct engine *engine);
	bool tidying; /* pruning, repacking or rolling back: one at a time */
	uint64_t borrowed,
		promised;      /* segments for the round under way: in all, and not taken yet */
	uint64_t packing_room; /* what is left in the packed segments that are being filled */

	/* If other threads write the log and the index, these wake them. */
	bool background;
	pthread_cond_t log_due, index_due, tidy_due;
};

/* The engine has no segments, trees or place in the log yet. It must not move in memory. */
void engine_init(struct engine *engine, struct segfs_device *dev, const struct identity *identity,
                 const struct segfs_options *options);
void engine_destroy(struct engine *engine);

/* The most that one transaction writes to a file. */
uint32_t engine_write_max(const struct engine *engine);

/* The newest whole transaction. Hold the lock. */
static inline uint64_t engine_tid(const struct engine *engine)
{
	if (engine->replica.slave)
		return engine->replica.shown;
	return engine->pending ? engine->pending - 1 : engine->log.head.tid;
}

/* The TID of an unfinished rollback, which all its steps share; or 0. */
static inline uint64_t engine_rollback_tid(const struct engine *engine)
{
	return engine->compound.unfinished ? 0 : engine->pending;
}

/* The newest that a power cut cannot take. Hold the lock. */
uint64_t engine_durable_tid(struct engine *engine);

/* Whether the live records are not a whole state, since they include some that are out of sight. */
static inline bool engine_is_midway(const struct engine *engine)
{
	const struct replica *replica = &engine->replica;

	return engine->pending || replica->rewinding || replica->high > replica->shown ||
	       (replica->slave && !replica->shown);
}

/* For a transaction that changes snapshots. */
static inline void engine_note_snapshots(struct engine *engine)
{
	engine->snapshot_changes++;
	engine->snapshot_tid = engine->txn.tid;
}

/* Whether the filesystem can be read as of `at`. Hold the lock. */
static inline bool engine_has_tid(const struct engine *engine, uint64_t at)
{
	return at == SEGFS_NOW || (at >= engine->first_tid && at <= engine_tid(engine) &&
	                           !gaps_find(&engine->gaps, at));
}

/* The first TID that sees the inode: 0 unless it has been purged. */
uint64_t engine_purged_until(const struct engine *engine, uint64_t ino);
/* Whether a purge hides the inode from this TID. */
bool engine_purges(const struct engine *engine, uint64_t ino, uint64_t at);
/* Notes that it does so in [from, until). */
int engine_note_purge(struct engine *engine, uint64_t ino, uint64_t from, uint64_t until);
/* The first kept TID that would see the record if it lived for ever, were these the gaps. */
uint64_t engine_first_seen(const struct engine *engine, const gap_list *gaps,
                           const struct record *record);
/* Whether none sees it. Settings and snapshots have no history at all. */
bool engine_hides(const struct engine *engine, const gap_list *gaps, const struct record *record);

#endif
