/*
 * One pass of checking or repairing over an open engine. The engine is the checker's
 * alone, so its lock is held throughout and nothing changes between two steps.
 */
#ifndef SEGFS_CHECK_CHECKER_H
#define SEGFS_CHECK_CHECKER_H

#include "segfs/fs/fs.h"
#include "segfs/heal/donor.h"
#include "segfs/index/scan.h"

/* The objects that a damaged node of one tree may have records of. */
struct blind_spot {
	uint64_t first, last;
	int tree;
};

/* In order of tree, then of object. */
typedef VEC(struct blind_spot) blind_list;

int blind_add(blind_list *list, int tree, const struct scan *scan);
bool blind_has(const blind_list *list, int tree, uint64_t object);

struct checker {
	const struct segfs_check_options *options;
	struct segfs_check_result *result;
	struct segfs *fs;
	struct engine *engine;
	struct op op;
	bool mending;
	bool records_lost;   /* the repair has found no copy of some record or deletion */
	struct donor *donor; /* a replica to ask before giving anything up; or NULL */
	uint64_t bad_data;   /* of the faults, those that only a replica can put right */

	struct segfs_finding last; /* whose message is the format that made it */
};

/* ---- checker.c ---- */

void checker_begin(struct checker *checker, struct segfs *fs);
int checker_end(struct checker *checker, int rc);

/* Tells of a finding, unless it repeats the last. Entries from the index become stale. */
void checker_tell(struct checker *checker, enum segfs_finding_kind kind, uint64_t ino, uint64_t at,
                  const char *format, ...) __attribute__((format(printf, 5, 6)));

/* Tells of a fault in the present, which is mended if the checker is mending. */
#define checker_found(checker, ino, ...)                                                           \
	checker_tell(checker, (checker)->mending ? SEGFS_FINDING_MENDED : SEGFS_FINDING_FAULT,     \
	             ino, SEGFS_NOW, __VA_ARGS__)

/* Tells of a record whose data is damaged. */
void checker_tell_bad_data(struct checker *checker, uint64_t ino, uint64_t at, const char *what);

/* 0, or -ECANCELED. */
int checker_progress(struct checker *checker, const char *stage, uint64_t done, uint64_t total);

/* ---- check.c ---- */

struct verdict {
	struct segfs_check_result result;
	uint64_t bad_data; /* as in the checker */
};

/* segfs_check(). A repair asks the replica, if there is one, and leaves damaged extents as such. */
int check_device(struct segfs_device *dev, const struct segfs_check_options *options,
                 const struct segfs_replica *replica, struct verdict *verdict,
                 struct segfs_error *err);

/* ---- The passes ---- */

/* What the index says a segment holds, or what its table does. */
struct tally {
	uint64_t records, forwards; /* sums of hashes, so that order does not matter */
	uint64_t live_bytes, history_bytes, master_bytes; /* in the index alone */
};

void tally_add(struct tally *tally, const struct record *record);

struct census {
	struct map tallies; /* serial to struct tally */
	blind_list blind;
};

/* census.c: reads every node of the index. */
int census_take(struct checker *checker, struct census *census);
void census_free(struct census *census);

/*
 * verify.c: reads every segment and compares it with the census. If mending, restores
 * headers and marks damaged extents as lost, neither of which involves the index.
 */
int verify_segments(struct checker *checker, const struct census *census);

/* rules.c: checks how inodes, names and masters fit together, or makes them fit. */
int rules_apply(struct checker *checker);

/* salvage.c: makes the log whole and the index anew. `fs` is only memory to work in. */
int salvage(struct checker *checker, struct segfs *fs, struct segfs_device *dev,
            const struct identity *identity);

/* The last kept TID that sees the record, or SEGFS_NOW. A pruned one has no paths to tell of. */
uint64_t last_kept(const struct engine *engine, const struct record *record);

#endif
