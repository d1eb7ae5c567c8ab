/* The bytes of an extent that some kept TID sees. Repacking may have zeroed any others. */
#ifndef SEGFS_HEAL_SHOWING_H
#define SEGFS_HEAL_SHOWING_H

#include "segfs/heal/wire.h"
#include "segfs/object/op.h"

typedef VEC(struct wire_range) range_list;

/* These two are called with the lock, which they may drop, and give no RETRY. */

/* At least those bytes. -ENODATA if there is no telling them from purged ones. */
int showing_needed(struct op *op, const struct record *extent, range_list *ranges);
/* At most those bytes. */
int showing_vouched(struct op *op, const struct record *extent, range_list *ranges);

bool ranges_cover(const struct wire_range *ranges, size_t count, const range_list *needed);

/* Whether a purge may have taken some of the record's bytes. Hold the lock. */
static inline bool is_purged(const struct engine *engine, const struct record *record)
{
	return engine_purged_until(engine, record->object) > record->create;
}

/* Zeroes the extent's bytes outside the ranges. Gives how many there are. */
uint64_t thin_out(const struct record *extent, const range_list *ranges, uint8_t *plain);

/* Encodes an extent as a repack would with `codec`, if that had zeroed some of it or not. */
int encode_extent(const uint8_t *plain, size_t length, uint8_t codec, bool thinned,
                  struct payload *payload);

#endif
