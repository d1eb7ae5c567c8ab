/*
 * Where a namespace keeps its pieces. It is two sparse files, each a row of slots. The hash of an
 * id, its key, names a bucket of slots, so the filesystem's own index is the index of pieces.
 *
 * 1. A piece starts at the start of its slot, and that part is written last. A slot that has
 *    other data but not that is debris.
 * 2. The TID of that part is the time of the upload.
 * 3. A byte further on in the slot marks it as trash, since the byte's TID.
 * 4. In the other file, the place of a byte within the slot tells the hour of expiry. It counts
 *    only if it is no older than the piece.
 *
 * Nothing here reads a file's contents. One thread at a time may use a namespace.
 */
#ifndef PIECES_STORE_SLOTS_H
#define PIECES_STORE_SLOTS_H

#include "segfs/segfs.h"

#define SLOT_SIZE (UINT64_C(8) << 20)
#define BUCKET_SLOTS 4
#define KEY_BITS 38
#define SLOT_COUNT ((uint64_t)BUCKET_SLOTS << KEY_BITS)

struct slots {
	struct segfs *fs;
	const char *name;      /* the caller's */
	uint64_t data, expiry; /* inode numbers; 0 until the file is made */
};

struct slot {
	uint64_t number;
	uint64_t length;   /* of the data that runs on from its start; 0 in debris */
	uint64_t uploaded; /* 0 in debris */
	uint64_t trashed;  /* or 0 */
};

/* 1 to 255 letters, digits, '-', '_' and '.', the first a letter or digit. */
bool slots_name_is_valid(const char *name);

/* Writes nothing. A namespace that does not exist is empty. */
int slots_open(struct slots *slots, struct segfs *fs, const char *name);
/* Makes whatever the namespace lacks. */
int slots_create(struct slots *slots);

/* The first slot from `first` on, before `end`, that has any data. Gives 1, or 0 for none. */
int slots_next(const struct slots *slots, uint64_t first, uint64_t end, struct slot *slot);
int slots_clear(const struct slots *slots, uint64_t number);
int slots_set_trashed(const struct slots *slots, uint64_t number, bool trashed);

struct expiry {
	uint64_t number; /* of the slot */
	uint64_t time;   /* rounded up to an hour */
	uint64_t marked; /* a TID; 0 if this is no mark */
};

int slots_set_expiry(const struct slots *slots, uint64_t number, uint64_t time);
/* As slots_next(), for the newest mark of each slot. */
int slots_next_expiry(const struct slots *slots, uint64_t first, struct expiry *expiry);
int slots_clear_expiry(const struct slots *slots, uint64_t number);

#endif
