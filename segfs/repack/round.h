/*
 * One round of repacking.
 *
 * 1. collect.c lists the victims' records that the index still has.
 * 2. copy.c sorts them and writes them to packed segments, which are flushed.
 * 3. The index is pointed at the copies. No checkpoint can be taken meanwhile.
 * 4. A checkpoint makes it all count at once, and then the victims are freed.
 *
 * Nothing goes through the log, so others write all the while, and a crash before the
 * checkpoint leaves things as they were.
 */
#ifndef SEGFS_REPACK_ROUND_H
#define SEGFS_REPACK_ROUND_H

#include "segfs/repack/pack.h"
#include "segfs/repack/remedy.h"
#include "segfs/repack/shadow.h"
#include "segfs/repack/victims.h"

struct item {
	struct record record, copy;
	uint32_t cost;  /* about what the copy takes */
	uint8_t stream; /* enum stream_name */
	bool drop;      /* it is not copied, and leaves the index */
	bool thin;      /* it has hidden bytes to lose */
	bool copied;
};

struct round_options {
	uint64_t segments; /* how many free ones it may take, if there are so many */
	uint64_t bytes;    /* it takes no more victims once it has this much to copy */
	unsigned streams;  /* how many of them to use */
	bool thrifty; /* what it takes and does not free again must not come from the reserves */
	bool dense;   /* filling segments to their ends matters more than the order of records */
	bool recompress;
	enum segfs_codec codec;
	const struct remedy *remedy; /* for healing the one victim; or NULL */
};

struct round {
	struct tidy *tidy;
	const struct round_options *options;
	VEC(struct item) items;
	VEC(struct segment) victims;
	uint64_t bytes;      /* at most what the copies take */
	uint64_t emptied;    /* about what the victims take */
	uint64_t largest;    /* of the copies */
	struct map nodes;    /* a set: those of the index that will change */
	uint64_t node_bytes; /* what they take as they are stored */
	bool wary;           /* thinning is not counted on to save anything */
	struct shadow shadow;
	struct packer packer;
};

/* Repacks as many of the victims as fit, from the first on. Gives how many. */
int round_run(struct tidy *tidy, const victim_list *victims, const struct round_options *options,
              struct segfs_repack_result *result);

/* Adds a victim's records. -EIO, having added some, if any cannot be found or looked up. */
int round_collect(struct round *round, const struct segment *victim);
/* Sets each item's copy. -EAGAIN if a victim could not be read, and has been marked as stuck. */
int round_copy(struct round *round, struct segfs_repack_result *result);

#endif
