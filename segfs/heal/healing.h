/*
 * Healing a volume that is open for writing. The index says what each segment should hold.
 *
 * 1. Data that can be had byte for byte is written over the damaged bytes.
 * 2. For all else the segment is repacked, which a power cut leaves done or not done.
 * 3. Nothing is claimed while the replica is being asked, so a slow one holds nobody up.
 *
 * Everything here is called with the engine lock held, and drops it often.
 */
#ifndef SEGFS_HEAL_HEALING_H
#define SEGFS_HEAL_HEALING_H

#include "segfs/fs/fs.h"
#include "segfs/heal/cure.h"

/* What volume_inspect() gives for a segment with both its headers and its label. */
#define SEGMENT_DESCRIPTIONS 3

struct healing {
	struct segfs *fs;
	struct engine *engine;
	struct donor donor;
	const struct segfs_progress *progress; /* may be NULL */
	struct segfs_heal_result *result;
	struct map sound; /* a set: the serials that need no second look */
	bool again;       /* another pass may heal more */
	bool overtaken;   /* a repack or a purge has come between */
	bool cramped;     /* a segment could not be repacked for want of room */
};

/* A segment with something wrong in it. */
struct patient {
	struct segment segment; /* as it was when its records were listed */
	bool broken;            /* its table or a commit is damaged */
	bool emptied;
	struct map lost; /* a set: the records that its table marks as lost */
	struct remedy remedy;
	uint64_t cure_bytes;
};

typedef VEC(struct patient) patient_list;

/* 0, or -ECANCELED. */
int healing_report(struct healing *healing, const char *stage, uint64_t done, uint64_t total);

/* ---- examine.c ---- */

/* Reads every segment that is not known to be sound. The list is in order of serial. */
int examine_all(struct healing *healing, patient_list *patients);
/* Lists their records afresh, in one pass over the index. */
int patients_list(struct healing *healing, struct patient *patients, size_t count);
void patient_free(struct patient *patient);

/* Looks the record up again. -ENOENT if it has moved, or no kept TID sees it. No RETRY. */
int record_refresh(struct op *op, const struct record *record, struct entry *entry);

/* ---- treat.c ---- */

int treat(struct healing *healing, struct patient *patient);
/* Has nothing more added to a segment. */
int stop_filling(struct tidy *tidy, uint64_t serial);

#endif
