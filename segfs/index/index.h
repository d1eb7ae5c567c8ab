/*
 * The index: every record by (object, key, newest first), in two trees, so that
 * the present never wades through history. A third leads from an inode to each
 * name it has had. All can be rebuilt from the log.
 *
 * Everything here is called with the engine lock held. Whatever takes `pins` may
 * give RETRY (tree.h).
 */
#ifndef SEGFS_INDEX_INDEX_H
#define SEGFS_INDEX_INDEX_H

#include "segfs/index/entry.h"
#include "segfs/index/writeout.h"
#include "segfs/log/log.h"
#include "segfs/segment/stamp.h"

/* An object's original master, which may have become a forwarding record; and a moved one. */
#define KEY_MASTER ((uint64_t)-2)
#define KEY_MOVED_MASTER ((uint64_t)-3)

typedef VEC(struct record) record_list;

struct totals {
	uint64_t inodes;
	uint64_t pinned_bytes;    /* of history, how much some snapshot sees */
	uint64_t newest_snapshot; /* no snapshot names a later TID */
	bool miscounted;          /* snapshots have changed, and pinned_bytes has yet to follow */
	uint64_t swept;           /* what was pruned up to this TID has left the trees */
	uint64_t changed; /* no inode, name or contents were created or deleted later, as far as is
	                     known */
};

struct index {
	struct volume *vol;
	struct log *log;
	pthread_mutex_t *lock;
	struct cache cache;
	struct tree trees[TREE_COUNT];
	struct totals totals;
	stamp_list stamps;    /* logged since the last checkpoint */
	record_list outdated; /* masters that the prepared transaction replaces */
	uint64_t newest_deletion;
	bool broken; /* a change was left half done; nothing can be read */

	/* If set, is called before an object is looked up, and may give RETRY. */
	int (*fault)(void *context, uint64_t object);
	void *fault_context;

	/* checkpoint.c */
	struct store_writer writer;
	pthread_cond_t idle;
	bool writing;
	bool repacking;         /* a round is under way */
	bool frozen;            /* a round is half applied, so there can be no checkpoint */
	uint64_t round, intact; /* for the next hint */
	uint64_t owed;          /* free segments that are kept for that round's checkpoint */
	uint64_t spilled_from;  /* no checkpoint needs an index segment from this serial on; or 0 */
	uint64_t dirty_limit;
	uint64_t sequence; /* the highest that any checkpoint has had */
	uint64_t covered;  /* the last commit that is in a checkpoint */
	uint64_t changes;  /* applied since then, and more for each node that replay would read */
	uint64_t listed_emptied; /* segments that it lists as retired by a round */
	uint64_t covered_bytes;  /* the log's total_bytes then */
};

/* ---- lookup.c. `at` is a TID or SEGFS_NOW. ---- */

/* The newest record with this key that is visible at `at`; or -ENOENT. */
int index_get(struct index *index, struct pins *pins, uint64_t at, uint64_t object, uint64_t key,
              struct entry *entry);

/* The newest record with this key that was created by `at`, visible or not; or -ENOENT. */
int index_last(struct index *index, struct pins *pins, uint64_t at, uint64_t object, uint64_t key,
               struct entry *entry);

/* The last version of the first key in [from, to] that has any dead record; or -ENOENT. */
int index_next_dead(struct index *index, struct pins *pins, uint64_t object, uint64_t from,
                    uint64_t to, struct entry *entry);

/* The record with this identity, live or dead; or -ENOENT. */
int index_find(struct index *index, struct pins *pins, uint64_t object, uint64_t key,
               uint64_t create, struct entry *entry);

/*
 * Goes through the directory entries, live or dead, that have led to an inode,
 * newest first. Gives the first at *cursor or after, and moves that past it; or -ENOENT.
 */
int index_next_name(struct index *index, struct pins *pins, struct key *cursor,
                    struct entry *entry);

/* A cursor for that, which leaves out the entries made after `at`. */
static inline struct key names_of(uint64_t ino, uint64_t at)
{
	return (struct key){ino, ~at, 0};
}

/*
 * Finds the first key in [from, to] that could be visible at `at`, and sets
 * entry->record.key. Returns 1 with the whole entry if it is, 0 if not, or -ENOENT.
 */
int index_step(struct index *index, struct pins *pins, uint64_t at, uint64_t object, uint64_t from,
               uint64_t to, struct entry *entry);

/* Adds the visible records with keys in [from, to], until `out` has `max`. */
int index_collect(struct index *index, struct pins *pins, uint64_t at, uint64_t object,
                  uint64_t from, uint64_t to, size_t max, record_list *out);

/* ---- apply.c ---- */

/* The most that is ever dirty, whatever the size of the cache. */
static inline uint64_t index_dirty_max(const struct volume *vol)
{
	return min64(max64(volume_size(vol) / 128, 256 * KIB), 128 * MIB);
}

void index_init(struct index *index, struct log *log, uint64_t cache_size);
/* Starts with empty trees, dropping any that there were. */
int index_clear(struct index *index);
void index_destroy(struct index *index);

/* Brings into memory all that index_apply() will need. */
int index_prepare(struct index *index, struct pins *pins, const struct txn *txn);

/*
 * Applies the transaction that was just prepared and logged, without dropping the
 * lock. A new record that has a delete TID already goes straight into history. A dead
 * record may be deleted again as of an earlier TID, or revived with 0; a transaction that
 * does one of those two does nothing else but add records.
 */
int index_apply(struct index *index, const struct txn *txn);

/* ---- relocate.c ---- */

/*
 * These change one record's entry behind the log's back, so only a checkpoint
 * makes it last. -ENOENT if the index no longer has the record where it lay.
 */

/* Points the entry at a copy, and queues for the copy any stamp that it lacks. */
int index_relocate(struct index *index, struct pins *pins, const struct record *old,
                   const struct record *copy);
/* Gives the entry the start of its data, which was damaged when it was indexed. */
int index_refill(struct index *index, struct pins *pins, const struct record *record,
                 const uint8_t *data);
/* Removes a dead record, or a master. */
int index_forget(struct index *index, struct pins *pins, const struct record *record);

#endif
