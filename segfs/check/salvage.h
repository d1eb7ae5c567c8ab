/*
 * A repair that trusts no index. A record has up to three copies: in its table, in
 * its commit and in the old index. The steps, in an order that can be cut short and
 * run again:
 *
 * 1. recall: the old index mends the tables and the small payloads.
 * 2. The old index is disowned and freed. From here on the volume does not mount.
 * 3. rebuild: all records and deletions go into a new index. Where none of the
 *    copies is left, it notes a doubt.
 * 4. doubts: the objects that those may concern get loss records.
 * 5. The rules mend the present, and a checkpoint makes the volume mount again.
 */
#ifndef SEGFS_CHECK_SALVAGE_H
#define SEGFS_CHECK_SALVAGE_H

#include "segfs/check/checker.h"
#include "segfs/log/trace.h"

enum doubt_scope {
	DOUBT_ANY,
	DOUBT_BLIND,     /* the objects that the old index could not tell of */
	DOUBT_UNSTAMPED, /* the objects with a record that has lost its stamp, if it had one */
};

/* Something that happened at a TID from `from` to `to` is lost. */
struct doubt {
	uint64_t from, to;
	uint64_t first_object,
		last_object; /* if set, it was one of their records, in a packed segment */
	enum doubt_scope scope;
	bool only_deletions;
	bool has_rollback; /* whose deletions can uncover other bytes, and leave the count as it was
	                    */
};

/* Records of one segment that no commit has a copy of. */
struct bare_range {
	uint64_t serial;
	uint32_t first, end;
};

struct salvage {
	struct checker *checker;
	struct engine *engine;
	struct survey survey;
	struct trace trace;

	struct engine *old;      /* NULL if no checkpoint can be read */
	struct position indexed; /* how far its index goes */
	struct position settled; /* how far deletions have been stamped */
	blind_list blind;

	uint64_t first_tid;
	uint64_t first_lost;  /* the earliest create TID of a record whose data is given up */
	uint64_t floor;       /* of the last commit that could be read */
	struct map unstamped; /* a set of objects */
	struct map buried;    /* object to the oldest create TID whose deletion was inferred */
	VEC(struct doubt) doubts;
	VEC(struct bare_range) bare;
};

static inline bool lies_before(const struct position *at, uint64_t serial, uint32_t index)
{
	return serial != at->serial ? serial < at->serial : index < at->records;
}

/* Reports how far a pass over the log has got. */
int salvage_progress(struct salvage *salvage, const char *stage, const struct walk *walk);

int recall_from_old_index(struct salvage *salvage);
int rebuild_index(struct salvage *salvage);
/* Gives the index the inodes, names and other small data that only the replica still has. */
int refill_from_replica(struct salvage *salvage);

/* Adds a doubt, joining it to others so that they stay few. */
int doubts_add(struct salvage *salvage, struct doubt doubt);
/* False if no object is in its scope. */
bool doubt_is_real(const struct salvage *salvage, const struct doubt *doubt);
bool doubt_concerns(const struct salvage *salvage, const struct doubt *doubt, uint64_t object);
int doubts_attribute(struct salvage *salvage);

/* Ends the history that the volume shares with its replicas before the first doubt. */
int diverge_at_losses(struct salvage *salvage);
/* Calls `mend`, and says whether the present is whole. A slave shows what that changes. */
int diverge_to_mend(struct salvage *salvage, int (*mend)(struct salvage *salvage, bool whole));

#endif
